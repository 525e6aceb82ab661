// A homography at eight points, as `geometry.project_with_jacobian` has it.
#pragma once

#include "lanes.h"

constexpr float MIN_DEPTH = 1e-6f;  // a point on or behind the horizon lands far away

struct Points {
    Floats x, y;
};

// From `[N, 2]`.
INLINE Points load_points(const float* from, int count) {
    if (count < LANES) return {load(from, 2, count), load(from + 1, 2, count)};
    Floats first = load(from), second = load(from + LANES);
    return {
        __builtin_shufflevector(first, second, 0, 2, 4, 6, 8, 10, 12, 14),
        __builtin_shufflevector(first, second, 1, 3, 5, 7, 9, 11, 13, 15),
    };
}

struct Projected {
    Floats x, y;
    Floats xx, xy, yx, yy;  // the derivative, by rows
};

// `matrix` has nine numbers, or nine vectors for a homography in each lane.
template <class Entry>
INLINE Projected project(const Entry* matrix, Points at) {
    Floats scale = 1 / larger(all(MIN_DEPTH), matrix[6] * at.x + matrix[7] * at.y + matrix[8]);
    Floats u = (matrix[0] * at.x + matrix[1] * at.y + matrix[2]) * scale;
    Floats v = (matrix[3] * at.x + matrix[4] * at.y + matrix[5]) * scale;
    return {
        u,
        v,
        (matrix[0] - u * matrix[6]) * scale,
        (matrix[1] - u * matrix[7]) * scale,
        (matrix[3] - v * matrix[6]) * scale,
        (matrix[4] - v * matrix[7]) * scale,
    };
}
