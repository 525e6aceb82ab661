#include <vector>

#include "bilinear.h"
#include "kernels.h"

namespace {

template <class Pixel, class Combine>
void combine_squares(Input<Pixel, 3> images, int radius, Combine combine, Pixel scale, Array<Pixel, 3> out) {
    const Index height = images.shape[1], width = images.shape[2], side = 2 * radius + 1;
    std::vector<Pixel> padded(width + 2 * radius), across(side * width);  // the second is a ring of rows
    auto combine_rows = [&](auto row, Pixel factor, Pixel* __restrict to) {
        const Pixel* so_far = row(0);
        for (Index offset = 1; offset < side; offset += 2, so_far = to) {
            const Pixel *second = row(offset), *third = row(offset + 1);
            const Pixel times = offset + 2 == side ? factor : 1;
            for (Index x = 0; x < width; ++x) to[x] = combine(combine(so_far[x], second[x]), third[x]) * times;
        }
    };
    for (Index image = 0; image < images.shape[0]; ++image) {
        for (Index y = 0, done = 0; y < height; ++y) {
            for (; done <= std::min(y + radius, height - 1); ++done) {
                const Pixel* row = images[image][done].data;
                std::fill_n(padded.begin(), radius, row[0]);
                std::fill_n(std::copy_n(row, width, padded.begin() + radius), radius, row[width - 1]);
                combine_rows([&](Index offset) { return &padded[offset]; }, 1, &across[done % side * width]);
            }
            auto above = [&](Index row) { return std::clamp<Index>(y + row - radius, 0, height - 1) % side; };
            combine_rows([&](Index row) { return &across[above(row) * width]; }, scale, out[image][y].data);
        }
    }
}

}  // namespace

template <class Pixel>
void window(Input<Pixel, 3> images, int radius, Statistic statistic, Array<Pixel, 3> out) {
    auto largest = [](Pixel first, Pixel second) { return first > second ? first : second; };
    auto least = [](Pixel first, Pixel second) { return first < second ? first : second; };
    if (statistic == Statistic::LARGEST) return combine_squares(images, radius, largest, Pixel(1), out);
    if (statistic == Statistic::LEAST) return combine_squares(images, radius, least, Pixel(1), out);
    combine_squares(images, radius, std::plus<Pixel>(), Pixel(1.0 / ((2 * radius + 1) * (2 * radius + 1))), out);
}

template void window(Input<Byte, 3>, int, Statistic, Array<Byte, 3>);
template void window(Input<float, 3>, int, Statistic, Array<float, 3>);

void square_sums(Input<float, 3> images, float scale, Array<float, 3> out) {
    for (Index image = 0; image < out.shape[0]; ++image) {
        for (Index y = 0; y < out.shape[1]; ++y) {
            const float *upper = images[image][2 * y].data, *lower = images[image][2 * y + 1].data;
            float* __restrict row = out[image][y].data;
            for (Index x = 0; x < out.shape[2]; ++x) {
                row[x] = scale * ((upper[2 * x] + lower[2 * x]) + (upper[2 * x + 1] + lower[2 * x + 1]));
            }
        }
    }
}

void stretch(Input<float, 3> images, bool between_corners, Array<float, 3> out) {
    const int height = int(out.shape[1]), width = int(out.shape[2]);
    StretchedRows rows(1, images.shape[2], width, height, between_corners);
    for (Index image = 0; image < images.shape[0]; ++image) {
        for (int y = 0; y < height; ++y) {
            rows.move_to({images[image].data, {1, images.shape[1], images.shape[2]}}, y);
            float* row = out[image][y].data;
            for (int x = 0; x < width; x += LANES) store(row + x, 1, lanes_left(x, width), rows.at(0, x));
        }
    }
}

void edge_products(Input<float, 4> images, Input<Index, 2> pairs, float weakest, Array<float, 4> out) {
    const Index kinds = images.shape[0], height = images.shape[2], width = images.shape[3], area = height * width;
    std::vector<float> detail(area), edges(kinds * 2 * area), products(area);
    for (Index image = 0; image < images.shape[1]; ++image) {
        for (Index kind = 0; kind < kinds; ++kind) {
            const float* levels = images[kind][image].data;
            window<float>({levels, {1, height, width}}, 1, Statistic::MEAN, {detail.data(), {1, height, width}});
            for (Index pixel = 0; pixel < area; ++pixel) detail[pixel] = levels[pixel] - detail[pixel];
            for (Index y = 1; y < height - 1; ++y) {
                for (Index x = 1; x < width - 1; x += LANES) {
                    const int lanes = lanes_left(x, width - 1);
                    auto at = [&](Index offset) { return load(&detail[y * width + x + offset], 1, lanes); };
                    const Floats dx = at(1) - at(-1), dy = at(width) - at(-width);
                    const Floats scale = 1 / root(dx * dx + dy * dy + weakest * weakest);
                    store(&edges[kind * 2 * area + y * width + x], 1, lanes, finite_or_zero(dx * scale));
                    store(&edges[(kind * 2 + 1) * area + y * width + x], 1, lanes, finite_or_zero(dy * scale));
                }
            }
        }
        for (Index pair = 0; pair < pairs.shape[0]; ++pair) {
            const float *first = &edges[pairs[pair][0] * 2 * area], *second = &edges[pairs[pair][1] * 2 * area];
            for (Index n = 0; n < area; ++n) products[n] = first[n] * second[n] + first[area + n] * second[area + n];
            square_sums({products.data(), {1, height, width}}, 1, {out[pair][image].data, {1, height / 2, width / 2}});
        }
    }
}
