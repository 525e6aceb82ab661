// The twins of a few functions in `geometry`, on NumPy's arrays. Planning calls them often, on a handful of matrices.
#pragma once

#include <nanobind/ndarray.h>

#include <cmath>

#include "arrays.h"

using Given = nanobind::ndarray<const double, nanobind::c_contig, nanobind::device::cpu>;
using Filled = nanobind::ndarray<double, nanobind::c_contig, nanobind::device::cpu>;

double determinant(const double* m) {
    return m[0] * (m[4] * m[8] - m[5] * m[7]) + m[1] * (m[5] * m[6] - m[3] * m[8]) + m[2] * (m[3] * m[7] - m[4] * m[6]);
}

void invert(const double* m, double* out) {
    const double size = determinant(m);
    for (int row = 0; row < 3; ++row) {
        for (int column = 0; column < 3; ++column) {
            auto at = [=](int down, int right) { return m[(column + down) % 3 * 3 + (row + right) % 3]; };
            out[3 * row + column] = (at(1, 1) * at(2, 2) - at(1, 2) * at(2, 1)) / size;
        }
    }
}

void normalise(const double* m, double* out) {
    std::transform(m, m + 9, out, [size = std::cbrt(std::abs(determinant(m)))](double entry) { return entry / size; });
}

template <auto Work>
void each_matrix(Given matrices, Filled out) {
    require(matrices.size() % 9 == 0 && out.size() == matrices.size(), "matrices have the wrong shape");
    for (std::size_t start = 0; start < out.size(); start += 9) Work(matrices.data() + start, out.data() + start);
}

void chain(Given factors, nanobind::ndarray<const bool, nanobind::c_contig, nanobind::device::cpu> restarts,
           Filled out) {
    require(factors.size() == 9 * restarts.size() && out.size() == factors.size(), "factors have the wrong shape");
    for (std::size_t index = 0; index < restarts.size(); ++index) {
        const double* own = factors.data() + 9 * index;
        double* product = out.data() + 9 * index;
        for (int entry = 0; entry < 9; ++entry) {
            auto term = [=](int n) { return product[entry - entry % 3 + n - 9] * own[3 * n + entry % 3]; };
            product[entry] = index == 0 || restarts.data()[index] ? own[entry] : term(0) + term(1) + term(2);
        }
    }
}

// The matrices and the sets of points `[B or 1, N, 2]` broadcast.
void project_points(Given matrices, Given points, double min_depth, Filled out) {
    require(points.ndim() >= 2 && out.ndim() >= 2 && matrices.size() % 9 == 0, "arrays have the wrong shape");
    const std::size_t length = 2 * out.shape(out.ndim() - 2), count = length ? out.size() / length : 0;
    const std::size_t matrix_step = matrices.size() == 9 ? 0 : 9, set_step = points.size() == length ? 0 : length;
    const bool fits = (!matrix_step || matrices.size() == 9 * count) && (!set_step || points.size() == out.size());
    require(fits || !count, "matrices and points do not broadcast");
    for (std::size_t set = 0; set < count; ++set) {
        const double *m = matrices.data() + set * matrix_step, *own = points.data() + set * set_step;
        for (std::size_t n = 0; n < length; n += 2) {
            auto ray = [=](int row) { return m[3 * row] * own[n] + m[3 * row + 1] * own[n + 1] + m[3 * row + 2]; };
            for (int row : {0, 1}) out.data()[set * length + n + row] = ray(row) / std::max(ray(2), min_depth);
        }
    }
}
