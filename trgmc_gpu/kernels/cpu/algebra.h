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

void landings(Given matrices, Given points, double min_depth, Filled out) {
    require(matrices.size() % 9 == 0 && points.size() % 2 == 0, "matrices or points have the wrong shape");
    require(out.size() == matrices.size() / 9 * points.size(), "landings have the wrong shape");
    double* next = out.data();
    for (const double* m = matrices.data(); m < matrices.data() + matrices.size(); m += 9) {
        for (const double* point = points.data(); point < points.data() + points.size(); point += 2) {
            auto ray = [=](int row) { return m[3 * row] * point[0] + m[3 * row + 1] * point[1] + m[3 * row + 2]; };
            for (int row : {0, 1}) *next++ = ray(row) / std::max(ray(2), min_depth);
        }
    }
}
