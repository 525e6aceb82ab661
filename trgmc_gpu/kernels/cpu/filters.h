// Filters over images, with the border repeated.
#pragma once

#include "bilinear.h"

template <class Pixel, class Combine>
void combine_squares(Array<Pixel, 3> images, int radius, Combine combine, Pixel scale, Array<Pixel, 3> out) {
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

enum Statistic { MEAN, LARGEST, LEAST };

template <class Pixel>
void blur_into(Array<Pixel, 3> images, int radius, Array<Pixel, 3> out) {
    combine_squares(images, radius, std::plus<Pixel>(), Pixel(1.0 / ((2 * radius + 1) * (2 * radius + 1))), out);
}

template <class Pixel>
Tensor<Pixel, 'B', 'h', 'w'> window(Tensor<Pixel, 'B', 'h', 'w'> images, int radius, int statistic) {
    require(radius >= 1 && radius <= MAX_IMAGE_SIDE / 2, "radius is out of range");
    Tensor<Pixel, 'B', 'h', 'w'> out(images.shape[0], images.shape[1], images.shape[2]);
    auto largest = [](Pixel first, Pixel second) { return first > second ? first : second; };
    auto least = [](Pixel first, Pixel second) { return first < second ? first : second; };
    if (statistic == LARGEST) {
        combine_squares(images, radius, largest, Pixel(1), out);
    } else if (statistic == LEAST) {
        combine_squares(images, radius, least, Pixel(1), out);
    } else {
        blur_into(images, radius, out);
    }
    return out;
}

void sum_squares_into(Array<float, 2> image, float scale, Array<float, 2> out) {
    for (Index y = 0; y < out.shape[0]; ++y) {
        const float *upper = image[2 * y].data, *lower = image[2 * y + 1].data;
        float* __restrict row = out[y].data;
        for (Index x = 0; x < out.shape[1]; ++x) {
            row[x] = scale * ((upper[2 * x] + lower[2 * x]) + (upper[2 * x + 1] + lower[2 * x + 1]));
        }
    }
}

Tensor<float, 'B', 'm', 'n'> square_sums(Tensor<float, 'B', ANY, ANY> images, float scale) {
    Tensor<float, 'B', 'm', 'n'> out(images.shape[0], images.shape[1] / 2, images.shape[2] / 2);
    for (Index image = 0; image < out.shape[0]; ++image) sum_squares_into(images[image], scale, out[image]);
    return out;
}

Tensor<float, 'B', 'm', 'n'> stretch(Tensor<float, 'B', 'h', 'w'> images, int height, int width, bool between_corners) {
    require_sides(height, width, 1);
    Tensor<float, 'B', 'm', 'n'> out(images.shape[0], height, width);
    StretchedRows rows(1, images.shape[2], width, height, between_corners);
    for (Index image = 0; image < images.shape[0]; ++image) {
        for (int y = 0; y < height; ++y) {
            rows.move_to({images[image].data, {1, images.shape[1], images.shape[2]}}, y);
            float* row = out[image][y].data;
            if (width < LANES) store(row, 1, width, rows.plane(0).at(0));
            if (width >= LANES) in_eights(width, [row, own = rows.plane(0)](Index x) { store(row + x, own.at(x)); });
        }
    }
    return out;
}

Tensor<float, 'P', 'B', 'm', 'n'> edge_products(Tensor<float, 'K', 'B', 'h', 'w'> images, Tensor<Index, 'P', 2> pairs,
                                                float weakest) {
    const Index kinds = images.shape[0], height = images.shape[2], width = images.shape[3];
    require_sides(height, width, LANES + 2);
    require_indices(pairs, kinds);
    Tensor<float, 'P', 'B', 'm', 'n'> out(pairs.shape[0], images.shape[1], height / 2, width / 2);
    Tensor<float, 'K', 'h', 'w'> details(kinds, height, width);
    Tensor<float, 'K', 2, 2, 'w'> edges(kinds, 2, 2, width);  // of two rows, in x and in y
    Tensor<float, 2, 'w'> products(2, width);
    for (Index image = 0; image < images.shape[1]; ++image) {
        for (Index kind = 0; kind < kinds; ++kind) {
            const Array<float, 2> levels = images[kind][image], detail = details[kind];
            blur_into<float>({levels.data, {1, height, width}}, 1, details.row(kind));
            std::transform(levels.begin(), levels.end(), detail.data, detail.data, std::minus<>());
        }
        for (Index top = 0; top + 1 < height; top += 2) {
            std::fill(edges.begin(), edges.end(), 0.0f);
            for (Index kind = 0; kind < kinds; ++kind) {
                for (Index y = std::max<Index>(top, 1); y < std::min(top + 2, height - 1); ++y) {
                    const float* row = &details[kind][y][1];
                    float *to_x = &edges[kind][0][y - top][1], *to_y = &edges[kind][1][y - top][1];
                    in_eights(width - 2, [&](Index x) ALWAYS_INLINE {
                        const Floats dx = load(row + x + 1) - load(row + x - 1);
                        const Floats dy = load(row + x + width) - load(row + x - width);
                        const Floats scale = 1 / root(dx * dx + dy * dy + weakest * weakest);
                        store(to_x + x, finite_or_zero(dx * scale));
                        store(to_y + x, finite_or_zero(dy * scale));
                    });
                }
            }
            for (Index pair = 0; pair < pairs.shape[0]; ++pair) {
                const float *first = edges[pairs[pair][0]].data, *second = edges[pairs[pair][1]].data;
                float* __restrict to = products.data;
                for (Index n = 0, y = 2 * width; n < y; ++n)
                    to[n] = first[n] * second[n] + first[y + n] * second[y + n];
                sum_squares_into(products, 1, {out[pair][image][top / 2].data, {1, width / 2}});
            }
        }
    }
    return out;
}

Tensor<float, 'B'> known_means(Tensor<float, 'B', 'N'> values) {
    Tensor<float, 'B'> means(values.shape[0]);
    for (Index row = 0; row < means.size(); ++row) {
        means[row] = known_mean(
            values.shape[1], [own = values[row].data](Index start, int lanes) { return load(own + start, 1, lanes); });
    }
    return means;
}

Tensor<float, 'K', 'N'> run_sums(Tensor<float, 'K', 'N'> values, Tensor<bool, 'K', 'N'> starts) {
    const Index count = values.shape[1];
    const auto sums = values.copy();
    for (Index row = 1; row < values.shape[0]; ++row) {
        const Byte* is_new = reinterpret_cast<const Byte*>(starts[row].data);
        float* own = sums[row].data;
        for (Index n = 0; n < count; ++n) own[n] += float(!is_new[n]) * own[n - count];
    }
    for (Index row = values.shape[0] - 1; row > 0; --row) {
        const Byte* is_new = reinterpret_cast<const Byte*>(starts[row].data);
        float* own = sums[row].data;
        for (Index n = 0; n < count; ++n) own[n - count] += float(!is_new[n]) * (own[n] - own[n - count]);
    }
    return sums;
}
