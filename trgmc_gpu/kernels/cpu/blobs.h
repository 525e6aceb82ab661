// Blobs at one scale, and which of their descriptors choose each other.
#pragma once

#include "images.h"

struct Blobs {
    Tensor<float, 'B', 'M', 2> points;
    Tensor<float, 'B', 'M', 'S'> patches;
    Tensor<float, 'B', 'M'> strength;

    auto fields() { return std::tie(points, patches, strength); }
};

// The first of the highest determinants of the Hessian in each cell.
void find_peaks(Array<float, 2> image, Index cell, Array<float, 2> points, Array<float, 1> strength) {
    const Index stride = image.shape[1], rows = image.shape[0] - 4, columns = stride - 4;
    std::vector<float> highest(columns), row_of(columns);  // in each column of a band of cells
    for (Index top = 0, blob = 0; top < rows; top += cell) {
        std::fill(highest.begin(), highest.end(), -INFINITE_VALUE);
        for (Index y = top; y < std::min(top + cell, rows); ++y) {
            const float* centres = &image[y + 2][2];
            for (Index x = 0; x < columns; x += LANES) {
                const int lanes = lanes_left(x, columns);
                auto at = [&](Index right, Index down) { return load(centres + x + right + down * stride, 1, lanes); };
                const Floats xx = at(2, 0) + at(-2, 0) - 2 * at(0, 0), yy = at(0, 2) + at(0, -2) - 2 * at(0, 0);
                const Floats xy = (at(1, 1) - at(1, -1)) - (at(-1, 1) - at(-1, -1));
                const Floats response = finite_or_zero(xx * yy - xy * xy), so_far = load(&highest[x], 1, lanes);
                store(&row_of[x], 1, lanes, choose(response > so_far, all(float(y)), load(&row_of[x], 1, lanes)));
                store(&highest[x], 1, lanes, larger(response, so_far));
            }
        }
        for (Index left = 0; left < columns; left += cell, ++blob) {
            Index best = left;
            for (Index x = left + 1; x < std::min(left + cell, columns); ++x) {
                if (highest[x] > highest[best] || (highest[x] == highest[best] && row_of[x] < row_of[best])) best = x;
            }
            strength[blob] = highest[best];
            points[blob][0] = float(best) + 2.5f - float(stride) / 2;
            points[blob][1] = row_of[best] + 2.5f - float(image.shape[0]) / 2;
        }
    }
}

// The samples around a point, turned by an angle, less their mean, and with 0 for the unknown.
void centred_patch(Array<float, 2> image, const float* point, float cos, float sin, Array<float, 2> offsets,
                   Array<float, 1> out) {
    const float matrix[] = {cos, -sin, point[0], sin, cos, point[1], 0, 0, 1};
    sample_one(image, offsets, matrix, 1, out.data);
    const float mean = known_mean(out.size(), [&](Index start, int lanes) { return load(&out[start], 1, lanes); });
    for (float& value : out) value = value == value ? value - mean : 0;
}

Blobs strongest_blobs(Tensor<float, 'B', 'h', 'w'> images, int cell, Tensor<float, 'A', 2> around,
                      Tensor<float, 'A', 2> centroid, Tensor<float, 'S', 2> offsets) {
    const Index height = images.shape[1], width = images.shape[2];
    require_sides(height, width, LANES + 2);
    require(cell >= 1, "cell must be positive");
    const Index count = ((height - 7) / cell + 1) * ((width - 7) / cell + 1), frames = images.shape[0];
    Blobs blobs{{frames, count, 2}, {frames, count, offsets.shape[0]}, {frames, count}};
    Tensor<float, 'A'> surroundings(around.shape[0]);
    for (Index frame = 0; frame < frames; ++frame) {
        auto copy = [&](Index y, float* row) { std::copy_n(images[frame][y].data, width, row); };
        const auto blurred = smoothed(height, width, copy);
        find_peaks(blurred, cell, blobs.points[frame], blobs.strength[frame]);
        for (Index blob = 0; blob < count; ++blob) {
            const float* point = blobs.points[frame][blob].data;
            centred_patch(blurred, point, 1, 0, around, surroundings);
            float x = 0, y = 0;
            for (Index n = 0; n < around.shape[0]; ++n) {
                x += surroundings[n] * centroid[n][0];
                y += surroundings[n] * centroid[n][1];
            }
            const float size = std::max(std::sqrt(x * x + y * y), 1e-12f);
            centred_patch(blurred, point, x / size, y / size, offsets, blobs.patches[frame][blob]);
        }
    }
    return blobs;
}

struct Nearest {
    Tensor<float, 'B', 'm'> similarity;
    Tensor<Index, 'B', 'm'> column;

    auto fields() { return std::tie(similarity, column); }
};

Nearest mutual_nearest(Tensor<float, 'B', 'm', 'n'> similarity) {
    const auto [pairs, rows, columns] = similarity.shape;
    Nearest nearest{{pairs, rows}, {pairs, rows}};
    for (Index pair = 0; pair < pairs; ++pair) {
        std::vector<float> of_columns(columns + LANES, -INFINITE_VALUE);
        for (Index row = 0; row < rows; ++row) {
            Floats best = all(-INFINITE_VALUE), place = {};
            const float* values = similarity[pair][row].data;
            for (Index x = 0; x < columns; x += LANES) {
                const Floats own = choose(RAMP < float(columns - x), load(values + x, 1, lanes_left(x, columns)), best);
                store(&of_columns[x], larger(own, load(&of_columns[x])));
                place = choose(own > best, float(x) + RAMP, place);
                best = larger(own, best);
            }
            const float highest = nearest.similarity[pair][row] = largest(best);
            nearest.column[pair][row] = Index(-largest(choose(best == highest, -place, all(-INFINITE_VALUE))));
        }
        for (Index row = 0; row < rows; ++row) {
            if (nearest.similarity[pair][row] < of_columns[nearest.column[pair][row]])
                nearest.similarity[pair][row] = 0;
        }
    }
    return nearest;
}
