// The equations of pairs of frames, for the joint solves, and their links summed by cell.
#pragma once

#include "links.h"

constexpr int LENS_TERMS = 2;

// A `lens` that is no pinhole adds the columns of its terms.
Tensor<float, 'F', 'K', 2, 'L'> pair_rows(const Links& links, Tensor<float, 'F', 'P', 3, 3> homographies,
                                          const Lens& camera, const Lens& lens) {
    const auto [pairs, references, count] = links.mask.shape;
    require(references == 1, "links must be those of pairs");
    const Index last = PARAMETERS + (lens.is_pinhole() ? 0 : LENS_TERMS);
    Tensor<float, 'F', 'K', 2, 'L'> rows(pairs, last + 1, 2, count);
    for (Index pair = 0; pair < pairs; ++pair) {
        for (Index start = 0; start < count; start += LANES) {
            const Index first = pair * count + start;
            const int lanes = lanes_left(start, count);
            const Errors errors(links, first, lanes, homographies[pair].data, camera, false);
            const Ints is_used = links.masks(first, lanes);
            Slopes by_terms = {};
            if (!lens.is_pinhole()) {
                const Slopes from = errors.at * lens.undistort_by_terms(links.sources(first, lanes));
                const Slopes to = lens.undistort_by_terms(camera.distort(errors.at));
                by_terms = errors.factors * Slopes{from.xx - to.xx, from.xy - to.xy, from.yx - to.yx, from.yy - to.yy};
            }
            for (int row = 0; row < 2; ++row) {
                auto put = [&](Index column, Floats values) {
                    store(&rows[pair][column][row][start], 1, lanes, values);
                };
                const auto equation = errors.equation(row, is_used);
                for (int column = 0; column < PARAMETERS; ++column) put(column, equation[column]);
                put(last, equation[PARAMETERS]);
                if (lens.is_pinhole()) continue;
                put(PARAMETERS, or_zero(is_used, finite_or_zero(row ? by_terms.yx : by_terms.xx)));
                put(PARAMETERS + 1, or_zero(is_used, finite_or_zero(row ? by_terms.yy : by_terms.xy)));
            }
        }
    }
    return rows;
}

Tensor<double, 'E', 'K', 'K'> pair_products(Tensor<float, 'E', 'K', 2, 'L'> rows, Tensor<float, 'E', 2, 'L'> residuals,
                                            Tensor<float, 'E', 'L'> weight, float width) {
    constexpr int GROUP = 4;  // columns whose sums stay in registers together
    const Index columns = rows.shape[1], count = rows.shape[3], length = 2 * count;
    Tensor<double, 'E', 'K', 'K'> products(rows.shape[0], columns, columns);
    std::vector<float> robust(length);
    for (Index pair = 0; pair < rows.shape[0]; ++pair) {
        const float *first = residuals[pair][0].data, *second = residuals[pair][1].data, *prior = weight[pair].data;
        for (Index link = 0; link < count; ++link) {
            const float squared = first[link] * first[link] + second[link] * second[link];
            robust[link] = robust[count + link] = prior[link] / (1 + squared / (width * width));
        }
        for (Index row = 0; row < columns; ++row) {
            for (Index column = row; column < columns; column += GROUP) {
                Floats totals[GROUP] = {};
                const float *own = rows[pair][row].data, *others[GROUP];
                for (int n = 0; n < GROUP; ++n) others[n] = rows[pair][std::min(column + n, columns - 1)].data;
                auto add = [&](Index start, int lanes) ALWAYS_INLINE {
                    const Floats weighted = load(&robust[start], 1, lanes) * load(own + start, 1, lanes);
                    for (int n = 0; n < GROUP; ++n) totals[n] += weighted * load(others[n] + start, 1, lanes);
                };
                for (Index start = 0; start + LANES <= length; start += LANES) add(start, LANES);
                if (length % LANES) add(length - length % LANES, length % LANES);
                for (int n = 0; n < GROUP && column + n < columns; ++n) {
                    products[pair][row][column + n] = products[pair][column + n][row] = sum(totals[n]);
                }
            }
        }
    }
    return products;
}

Tensor<float, 'F', 'P', 'C', LANES> cell_sums(const Links& links, Tensor<float, 'F', 'P', 3, 3> homographies,
                                              const Lens& camera, int side, float right, float bottom, float width) {
    require(side >= 1 && side <= LANES, "cells are out of range");
    const auto [frames, references, count] = links.mask.shape;
    Tensor<float, 'F', 'P', 'C', LANES> totals(frames, references, side * side, LANES);
    std::fill(totals.begin(), totals.end(), 0.0f);
    auto cell_along = [side](Floats places, float edge) {
        return truncated(clamped((places / edge + 1) * (float(side) / 2), 0, float(side - 1)));
    };
    for (Index pair = 0; pair < frames * references; ++pair) {
        for (Index start = 0; start < count; start += LANES) {
            const Index first = pair * count + start;
            const int lanes = lanes_left(start, count);
            const Points source = links.sources(first, lanes), target = links.targets(first, lanes);
            const Points expected = camera.distort(project(homographies.data + 9 * pair, camera.undistort(source)));
            const Slopes factors = links.factors(first, lanes), turned{factors.xx, factors.yx, factors.xy, factors.yy};
            const Points miss = factors * Points{target.x - expected.x, target.y - expected.y}, pull = turned * miss;
            const Slopes information = turned * factors;
            const Floats size = (miss.x * miss.x + miss.y * miss.y) / (width * width),
                         prior = links.weights(first, lanes);
            const Floats weight = prior / (1 + size * size * size), trace = information.xx + information.yy;
            const Floats terms[] = {information.xx, information.xy,   information.yy,  pull.x,
                                    pull.y,         trace * source.x, trace * source.y};
            const Ints cell = cell_along(source.y, bottom) * side + cell_along(source.x, right);
            const Ints is_used = links.masks(first, lanes) & (prior > 0);
            for (int lane = 0; lane < lanes; ++lane) {
                if (!is_used[lane]) continue;
                Floats own = {};
                for (std::size_t term = 0; term < std::size(terms); ++term) own[term] = terms[term][lane];
                float* total = totals.data + (pair * side * side + cell[lane]) * LANES;
                store(total, load(total) + finite_or_zero(own * weight[lane]));
            }
        }
    }
    return totals;
}
