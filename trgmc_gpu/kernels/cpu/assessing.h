// The measures that a fit and a layer are both judged by.
#pragma once

#include "kernels.h"
#include "lanes.h"

// The covariance of weighted points.
class Scatter {
public:
    void add(const float* point, double weight) {
        if (weight == 0) return;  // the point may be NaN
        total += weight;
        x += weight * point[0];
        y += weight * point[1];
        xx += weight * point[0] * point[0];
        xy += weight * point[0] * point[1];
        yy += weight * point[1] * point[1];
    }

    double spread() const {
        auto [across, both, down] = covariance();
        return 12 * std::sqrt(std::max(across * down - both * both, 0.0));
    }

    double breadth() const {
        auto [across, both, down] = covariance();
        return std::sqrt(std::max(across + down - std::hypot(across - down, 2 * both), 0.0) / 2);
    }

private:
    std::array<double, 3> covariance() const {
        double scale = 1 / (total + 1e-9), mean_x = x * scale, mean_y = y * scale;
        return {xx * scale - mean_x * mean_x, xy * scale - mean_x * mean_y, yy * scale - mean_y * mean_y};
    }

    double total = 0, x = 0, y = 0, xx = 0, xy = 0, yy = 0;
};

inline float strength(const float* sqrt_information, float pitch, const Judging& judging) {
    float limit = judging.corner_precision / pitch;
    float squared = sqrt_information[2] * sqrt_information[2] + sqrt_information[3] * sqrt_information[3];
    return squared > limit * limit ? 1 : judging.edge_weight;
}

inline bool is_plausible(const float* matrix, const Judging& judging) {
    const float scale = 1 / matrix[8], tilt_x = matrix[6] * scale, tilt_y = matrix[7] * scale;
    const float xx = (matrix[0] - matrix[2] * tilt_x) * scale, xy = (matrix[1] - matrix[2] * tilt_y) * scale;
    const float yx = (matrix[3] - matrix[5] * tilt_x) * scale, yy = (matrix[4] - matrix[5] * tilt_y) * scale;
    const float area = xx * yy - xy * yx, max_area = judging.max_zoom * judging.max_zoom;
    bool is_even = xx * xx + xy * xy + yx * yx + yy * yy < (2 + judging.max_anisotropy) * area;
    bool is_level = tilt_x * tilt_x + tilt_y * tilt_y < judging.max_tilt * judging.max_tilt;
    return is_even && is_level && area * max_area > 1 && area < max_area;
}
