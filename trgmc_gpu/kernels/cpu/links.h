// Links, and their errors under a homography.
#pragma once

#include "homography.h"

struct Links {
    Tensor<float, 'F', 'P', 'L', 2> source, target;
    Tensor<float, 'F', 'P', 'L', 4> sqrt_information;
    Tensor<float, 'F', 'P', 'L'> weight;
    Tensor<bool, 'F', 'P', 'L'> mask;

    auto fields() { return std::tie(source, target, sqrt_information, weight, mask); }

    // Eight links from the `first` on, counted over all the axes.
    INLINE Points sources(Index first, int lanes) const { return load_points(source.data + 2 * first, lanes); }
    INLINE Points targets(Index first, int lanes) const { return load_points(target.data + 2 * first, lanes); }
    INLINE Floats weights(Index first, int lanes) const { return load(weight.data + first, 1, lanes); }
    INLINE Ints masks(Index first, int lanes) const { return load_flags(mask.data + first, lanes); }

    INLINE Slopes factors(Index first, int lanes) const {
        const float* from = sqrt_information.data + 4 * first;
        return {load(from, 4, lanes), load(from + 1, 4, lanes), load(from + 2, 4, lanes), load(from + 3, 4, lanes)};
    }
};

// Of one frame, along the axis of the links. The `first` may be empty.
template <class T, int... Axes>
Tensor<T, Axes...> joined(const Tensor<T, Axes...>& first, const Tensor<T, Axes...>& second) {
    if (!first.data) return second;
    Tensor<T, Axes...> both = first;
    both.shape[2] += second.shape[2];
    both.allocate();
    T* next = both.data;
    for (Index reference = 0; reference < first.shape[1]; ++reference) {
        for (auto part : {first[0][reference], second[0][reference]}) next = std::copy(part.begin(), part.end(), next);
    }
    return both;
}

Links joined(const Links& first, const Links& second) {
    return {joined(first.source, second.source), joined(first.target, second.target),
            joined(first.sqrt_information, second.sqrt_information), joined(first.weight, second.weight),
            joined(first.mask, second.mask)};
}

constexpr int PARAMETERS = 8;

// Of eight links, between ideal points.
struct Errors {
    Projected at;
    Slopes factors;   // which turn an error into standard deviations
    Points residual;  // in those

    // The lens is straightened at the target, or else where it records the expected point.
    INLINE Errors(const Links& links, Index first, int lanes, const float* homography, const Lens& lens, bool at_target)
        : at(project(homography, lens.undistort(links.sources(first, lanes)))), factors(links.factors(first, lanes)) {
        const Points target = links.targets(first, lanes);
        const Points from = at_target ? Points(at) : lens.distort(at), to = at_target ? lens.undistort(target) : target;
        const Slopes recorded = factors;
        if (!lens.is_pinhole()) factors = factors * lens.undistort_by_point(at_target ? target : from).inverse();
        residual = (at_target ? factors : recorded) * Points{from.x - to.x, from.y - to.y};
    }

    // One of each link's two equations: its row of the Jacobian, and then the residual. The unused may hold NaN.
    INLINE std::array<Floats, PARAMETERS + 1> equation(int row, Ints is_used) const {
        const Floats x = or_zero(is_used, at.x), y = or_zero(is_used, at.y);
        const Floats a = or_zero(is_used, row ? factors.yx : factors.xx);
        const Floats b = or_zero(is_used, row ? factors.yy : factors.xy), depth = -(a * x + b * y);
        const Floats error = or_zero(is_used, row ? residual.y : residual.x);
        return {a * x, a * y, a, b * x, b * y, b, depth * x, depth * y, error};
    }
};
