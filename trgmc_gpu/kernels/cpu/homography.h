// A homography and a lens at eight points, as `geometry` has them.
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

// A matrix of 2x2 in each lane.
struct Slopes {
    Floats xx, xy, yx, yy;

    INLINE Points operator*(Points by) const { return {xx * by.x + xy * by.y, yx * by.x + yy * by.y}; }

    INLINE Slopes operator*(const Slopes& by) const {
        return {xx * by.xx + xy * by.yx, xx * by.xy + xy * by.yy, yx * by.xx + yy * by.yx, yx * by.xy + yy * by.yy};
    }

    INLINE Slopes inverse() const {
        const Floats scale = 1 / (xx * yy - xy * yx);
        return {yy * scale, -xy * scale, -yx * scale, xx * scale};
    }
};

// Where points land, and the derivative there.
struct Projected : Points, Slopes {};

// `matrix` has nine numbers, or nine vectors for a homography in each lane.
template <class Entry>
INLINE Projected project(const Entry* matrix, Points at) {
    Floats scale = 1 / larger(all(MIN_DEPTH), matrix[6] * at.x + matrix[7] * at.y + matrix[8]);
    Floats u = (matrix[0] * at.x + matrix[1] * at.y + matrix[2]) * scale;
    Floats v = (matrix[3] * at.x + matrix[4] * at.y + matrix[5]) * scale;
    const Slopes slopes{(matrix[0] - u * matrix[6]) * scale, (matrix[1] - u * matrix[7]) * scale,
                        (matrix[3] - v * matrix[6]) * scale, (matrix[4] - v * matrix[7]) * scale};
    return {{u, v}, slopes};
}

// With no `reach`, it is a pinhole.
struct Lens {
    float k1 = 0, k2 = 0, centre_x = 0, centre_y = 0, unit_x = 0, unit_y = 0, reach = 0, slope_beyond = 0;

    auto numbers() { return std::tie(k1, k2, centre_x, centre_y, unit_x, unit_y, reach, slope_beyond); }
    bool is_pinhole() const { return reach == 0; }

    INLINE Points undistort(Points at) const {
        if (is_pinhole()) return at;
        const auto [x, y, radius] = about_centre(at);
        const Floats known = smaller(all(reach), radius);
        const Floats factor = (known / divisor(known * known) + (radius - known) * slope_beyond) / radius;
        return {x * factor + centre_x, y * factor + centre_y};
    }

    Points distort(Points at) const {
        if (is_pinhole()) return at;
        const auto [x, y, radius] = about_centre(at);
        const Floats ideal = smaller(reach / divisor(all(reach * reach)), radius);
        Floats recorded = 2 * ideal / (1 + root(larger(all(MIN_DISCRIMINANT), 1 - 4 * (k1 + k2 / 2) * ideal * ideal)));
        for (int step = 0; step < NEWTON_STEPS; ++step) {
            const Floats squared = recorded * recorded, slope = 1 - ideal * recorded * (2 * k1 + 4 * k2 * squared);
            recorded -= (recorded - ideal * divisor(squared)) / slope;
        }
        const Floats factor = (recorded + (radius - ideal) / slope_beyond) / radius;
        return {x * factor + centre_x, y * factor + centre_y};
    }

    INLINE Slopes undistort_by_point(Points at) const {
        const auto [x, y, radius] = about_centre(at);
        const Floats known = smaller(all(reach), radius), inverse = 1 / divisor(known * known);
        const Floats bend = inverse * inverse * (-2 * k1 - 4 * k2 * known * known);
        const Floats by_x = bend * x / (unit_x * unit_x), by_y = bend * y / (unit_y * unit_y);
        return {inverse + x * by_x, x * by_y, y * by_x, inverse + y * by_y};
    }

    INLINE Slopes undistort_by_terms(Points at) const {
        const auto [x, y, radius] = about_centre(at);
        const Floats known = smaller(all(reach), radius), squared = known * known;
        const Floats by_k1 = -squared / (divisor(squared) * divisor(squared));
        return {x * by_k1, x * by_k1 * squared, y * by_k1, y * by_k1 * squared};
    }

    template <class Entry>
    INLINE Projected transfer(const Entry* matrix, Points at) const {
        const Projected ideal = project(matrix, undistort(at));
        if (is_pinhole()) return ideal;
        const Points recorded = distort(ideal);
        return {recorded, undistort_by_point(recorded).inverse() * Slopes(ideal) * undistort_by_point(at)};
    }

private:
    static constexpr int NEWTON_STEPS = 3;
    static constexpr float MIN_DISCRIMINANT = 0.05f, MIN_RADIUS = 1e-8f;

    INLINE Floats divisor(Floats squared) const { return 1 + squared * (k1 + k2 * squared); }

    INLINE std::array<Floats, 3> about_centre(Points at) const {
        const Floats x = at.x - centre_x, y = at.y - centre_y, across = x / unit_x, down = y / unit_y;
        return {x, y, root(across * across + down * down + MIN_RADIUS * MIN_RADIUS)};
    }
};
