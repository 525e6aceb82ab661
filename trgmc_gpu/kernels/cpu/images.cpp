#include <algorithm>
#include <memory>
#include <vector>

#include "bilinear.h"
#include "homography.h"
#include "kernels.h"
#include "lanes.h"

namespace {

using Weights = std::array<int, 3>;

// A `Stride` that is known when compiling lets the loop be vectorised; 0 stands for any other.
template <int Stride>
void luma_row(const Byte* pixels, Index stride, Index channel_stride, Weights weights, int width,
              Byte* __restrict out) {
    const Index step = Stride ? Stride : stride, channel = Stride == 3 ? 1 : channel_stride;
    const std::uint32_t first = weights[0], second = weights[1], third = weights[2];
    for (Index x = 0; x < width; ++x) {
        const Byte* pixel = pixels + x * step;
        out[x] = Byte((first * pixel[0] + second * pixel[channel] + third * pixel[2 * channel] + (1 << 15)) >> 16);
    }
}

void row_to_luma(const Frames<const Byte>& frames, Index frame, Index y, Weights weights, Byte* out) {
    Plane<const Byte> plane = frames.plane(frame, 0);
    if (frames.channels == 1 && plane.x_stride == 1) return void(std::copy_n(&plane.at(0, y), plane.width, out));
    Index channel_stride = frames.channels == 1 ? 0 : frames.channel_stride;
    auto convert = luma_row<0>;
    if (plane.x_stride == 1) convert = luma_row<1>;
    if (plane.x_stride == 3 && channel_stride == 1) convert = luma_row<3>;
    convert(&plane.at(0, y), plane.x_stride, channel_stride, weights, plane.width, out);
}

template <int Side>
void square_means(const int* columns, int side, Index width, Byte* __restrict out) {
    if (Side) side = Side;
    for (Index x = 0; x < width; ++x) {
        unsigned total = 0;
        for (int offset = 0; offset < side; ++offset) total += columns[x * side + offset];
        out[x] = Byte((total + side * side / 2) / unsigned(side * side));
    }
}

// Two neighbouring bytes as one number, which spares a vector its shuffles.
INLINE std::uint16_t pair_at(const Byte* row, Index pair) {
    std::uint16_t both;
    std::memcpy(&both, row + 2 * pair, sizeof both);
    return both;
}

void halve(Input<Byte, 2> image, Array<float, 2> out) {
    for (Index y = 0; y < out.shape[0]; ++y) {
        const Byte *upper = image[2 * y].data, *lower = image[2 * y + 1].data;
        float* __restrict row = out[y].data;
        for (Index x = 0; x < out.shape[1]; ++x) {
            const std::uint16_t above = pair_at(upper, x), below = pair_at(lower, x);
            const std::uint16_t a = above & 255, b = above >> 8, c = below & 255, d = below >> 8;
            const std::uint16_t total = std::min(std::min(a, b), std::min(c, d)) ? a + b + c + d : 0;
            row[x] = total ? 0.25f * total : UNKNOWN;
        }
    }
}

constexpr int REACH = 2;          // pixels to the neighbours
constexpr int SAMPLE_STRIDE = 4;  // between the pixels that give the typical contrast
constexpr float LOG_OFFSET = 0.25f;

void local_contrast(Input<float, 2> image, Array<float, 2> out) {
    for (Index y = 0; y < out.shape[0]; ++y) {
        const float *upper = image[y].data, *middle = image[y + REACH].data, *lower = image[y + 2 * REACH].data;
        float* __restrict row = out[y].data;
        for (Index x = 0; x < out.shape[1]; ++x) {
            float left = middle[x], right = middle[x + 2 * REACH];
            float above = upper[x + REACH], below = lower[x + REACH];
            float upper_middle = std::min(std::max(left, right), std::max(above, below));
            float lower_middle = std::max(std::min(left, right), std::min(above, below));
            float unknown = 0 * (left + right + above + below);  // `min` and `max` may drop a NaN
            row[x] = 0.5f * (upper_middle + lower_middle) - middle[x + REACH] + unknown;
        }
    }
}

Input<float, 2> as_levels(Input<float, 2> image, float*) { return image; }

Input<float, 2> as_levels(Input<Byte, 2> image, float* memory) {
    for (Index pixel = 0, pixels = image.size(); pixel < pixels; pixel += LANES) {
        const int lanes = lanes_left(pixel, pixels);
        store(memory + pixel, 1, lanes, or_unknown(load(image.data + pixel, 1, lanes)));
    }
    return {memory, image.shape};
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

void grey(Frames<const Byte> frames, Weights weights, int shrink, Array<Byte, 3> out) {
    const int width = frames.first.width;
    std::vector<Byte> luma(width);
    std::vector<int> columns(width);
    auto means = shrink == 2 ? square_means<2> : shrink == 3 ? square_means<3> : square_means<0>;
    for (Index frame = 0; frame < frames.count; ++frame) {
        for (Index y = 0; y < out.shape[1]; ++y) {
            if (shrink == 1) {
                row_to_luma(frames, frame, y, weights, out[frame][y].data);
                continue;
            }
            std::fill(columns.begin(), columns.end(), 0);
            for (int offset = 0; offset < shrink; ++offset) {
                row_to_luma(frames, frame, y * shrink + offset, weights, luma.data());
                for (int x = 0; x < width; ++x) columns[x] += luma[x];
            }
            means(columns.data(), shrink, out.shape[2], out[frame][y].data);
        }
    }
}

void pyramid(Input<Byte, 3> images, const std::vector<Array<float, 3>>& levels) {
    for (Index frame = 0; frame < images.shape[0] && !levels.empty(); ++frame) {
        halve(images[frame], levels[0][frame]);
        for (std::size_t level = 1; level < levels.size(); ++level) {
            const Array<float, 2> finer = levels[level - 1][frame], coarser = levels[level][frame];
            square_sums({finer.data, {1, finer.shape[0], finer.shape[1]}}, 0.25f,
                        {coarser.data, {1, coarser.shape[0], coarser.shape[1]}});
        }
    }
}

template <class Pixel>
void even_contrast(Input<Pixel, 3> images, float min_contrast, Array<float, 3> evened, Array<float, 1> typical) {
    auto [count, height, width] = images.shape;
    std::unique_ptr<float[]> memory(new float[2 * height * width]);
    Array<float, 2> contrast{memory.get(), {height - 2 * REACH, width - 2 * REACH}};
    for (Index frame = 0; frame < count; ++frame) {
        local_contrast(as_levels(images[frame], &memory[height * width]), contrast);
        const float half = typical[frame] = std::max(geometric_mean(contrast), min_contrast);
        for (Index pixel = 0, pixels = contrast.size(); pixel < pixels; ++pixel) {
            contrast.data[pixel] /= std::abs(contrast.data[pixel]) + half;
        }
        smooth(contrast, evened[frame]);
    }
}

template void even_contrast(Input<Byte, 3>, float, Array<float, 3>, Array<float, 1>);
template void even_contrast(Input<float, 3>, float, Array<float, 3>, Array<float, 1>);

template <class Pixel>
void sample_one(Input<Pixel, 2> pixels, Input<float, 2> points, const float* homography, float pitch, float* values) {
    const Plane<const Pixel> image = plane_of(pixels);
    const float middle_x = float(image.width - 1) / 2, middle_y = float(image.height - 1) / 2, scale = 1 / pitch;
    for (Index start = 0; start < points.shape[0]; start += LANES) {
        const int lanes = lanes_left(start, points.shape[0]);
        Projected at = project(homography, load_points(points[start].data, lanes));
        store(values + start, 1, lanes, read_inside(image, at.x * scale + middle_x, at.y * scale + middle_y));
    }
}

template <class Pixel>
void sample(Input<Pixel, 3> images, Input<float, 3> points, Input<float, 4> homographies, float pitch,
            Array<float, 3> values) {
    for (Index frame = 0; frame < images.shape[0]; ++frame) {
        Input<float, 2> own_points = points[points.shape[0] == 1 ? 0 : frame];
        for (Index motion = 0; motion < homographies.shape[1]; ++motion) {
            sample_one(images[frame], own_points, homographies[frame][motion].data, pitch, values[frame][motion].data);
        }
    }
}

template void sample_one(Input<Byte, 2>, Input<float, 2>, const float*, float, float*);
template void sample_one(Input<float, 2>, Input<float, 2>, const float*, float, float*);
template void sample(Input<Byte, 3>, Input<float, 3>, Input<float, 4>, float, Array<float, 3>);
template void sample(Input<float, 3>, Input<float, 3>, Input<float, 4>, float, Array<float, 3>);
