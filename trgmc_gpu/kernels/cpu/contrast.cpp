#include <memory>
#include <vector>

#include "kernels.h"
#include "lanes.h"

namespace {

constexpr int REACH = 2;          // pixels to the neighbours
constexpr int SAMPLE_STRIDE = 4;  // between the pixels that give the typical contrast
constexpr float LOG_OFFSET = 0.25f;

template <class Pixel>
void local_contrast(Input<Pixel, 2> image, Array<float, 2> out) {
    for (Index y = 0; y < out.shape[0]; ++y) {
        const Pixel *upper = image[y].data, *middle = image[y + REACH].data, *lower = image[y + 2 * REACH].data;
        float* __restrict row = out[y].data;
        for (Index x = 0; x < out.shape[1]; ++x) {
            float left = grey_level(middle[x]), right = grey_level(middle[x + 2 * REACH]);
            float above = grey_level(upper[x + REACH]), below = grey_level(lower[x + REACH]);
            float upper_middle = std::min(std::max(left, right), std::max(above, below));
            float lower_middle = std::max(std::min(left, right), std::min(above, below));
            float unknown = 0 * (left + right + above + below);  // `min` and `max` may drop a NaN
            row[x] = 0.5f * (upper_middle + lower_middle) - grey_level(middle[x + REACH]) + unknown;
        }
    }
}

float geometric_mean(Array<float, 2> contrast) {
    constexpr double LARGE = 1e200;  // logarithms are dear, so one is taken of a product that nears overflow
    double product = 1, logarithm = 0;
    Index count = 0;
    for (Index y = 0; y < contrast.shape[0]; y += SAMPLE_STRIDE) {
        for (Index x = 0; x < contrast.shape[1]; x += SAMPLE_STRIDE) {
            float size = std::abs(contrast[y][x]) + LOG_OFFSET;
            if (size != size) continue;
            ++count;
            product *= size;
            if (product > LARGE || product < 1 / LARGE) {
                logarithm += std::log(product);
                product = 1;
            }
        }
    }
    return count ? float(std::exp((logarithm + std::log(product)) / count)) : 0;
}

void smooth(Array<float, 2> image, Array<float, 2> out) {
    std::vector<float> columns(image.shape[1]);
    for (Index y = 0; y < out.shape[0]; ++y) {
        const float *upper = image[y].data, *middle = image[y + 1].data, *lower = image[y + 2].data;
        for (Index x = 0; x < image.shape[1]; ++x) columns[x] = upper[x] + lower[x] + 2 * middle[x];
        float* __restrict row = out[y].data;
        for (Index x = 0; x < out.shape[1]; ++x) row[x] = (columns[x] + columns[x + 2] + 2 * columns[x + 1]) / 16;
    }
}

}  // namespace

template <class Pixel>
void even_contrast(Input<Pixel, 3> images, float min_contrast, Array<float, 3> evened, Array<float, 1> typical) {
    auto [count, height, width] = images.shape;
    std::unique_ptr<float[]> memory(new float[height * width]);
    Array<float, 2> contrast{memory.get(), {height - 2 * REACH, width - 2 * REACH}};
    for (Index frame = 0; frame < count; ++frame) {
        local_contrast(images[frame], contrast);
        const float half = typical[frame] = std::max(geometric_mean(contrast), min_contrast);
        for (Index pixel = 0, pixels = contrast.size(); pixel < pixels; ++pixel) {
            contrast.data[pixel] /= std::abs(contrast.data[pixel]) + half;
        }
        smooth(contrast, evened[frame]);
    }
}

template void even_contrast(Input<Byte, 3>, float, Array<float, 3>, Array<float, 1>);
template void even_contrast(Input<float, 3>, float, Array<float, 3>, Array<float, 1>);
