// The smooth field through what a homography leaves of a flow.
#pragma once

#include "links.h"

constexpr int TERMS = 5;  // the information's xx, xy and yy, and its pull in x and y

// Planes of one shape, whose rows are padded with zeros to whole vectors.
struct Planes {
    Index count, rows, columns, vectors;
    std::vector<Floats> data;

    Planes(Index count, Index rows, Index columns)
        : count(count), rows(rows), columns(columns), vectors((columns + LANES - 1) / LANES) {
        data.resize(count * rows * vectors);
    }
    Floats* row(Index plane, Index y) { return data.data() + (plane * rows + y) * vectors; }
    float& at(Index plane, Index y, Index x) { return reinterpret_cast<float*>(row(plane, y))[x]; }
};

// Each plane of `out` is the transpose of `weights` times that of `in`. Most weights are zero.
void combine_rows(Array<float, 2> weights, Planes& in, Planes& out) {
    for (Index to = 0; to < weights.shape[0]; ++to) {
        const float* factors = weights[to].data;
        Index first = 0, stop = in.rows;
        while (first < stop && factors[first] == 0) ++first;
        while (first < stop && factors[stop - 1] == 0) --stop;
        for (Index part = 0; part < in.vectors; ++part) {
            const int lanes = lanes_left(part * LANES, in.columns);
            for (Index plane = 0; plane < in.count; ++plane) {
                Floats total = {};
                for (Index from = first; from < stop; ++from) total += factors[from] * in.row(plane, from)[part];
                store(&out.at(plane, part * LANES, to), out.vectors * LANES, lanes, total);
            }
        }
    }
}

struct Blocks {
    Floats x, y, xx, xy, yy, weight;  // the residual, and its information
    Ints is_vouched;
    Floats pull_x, pull_y, seen;
};

INLINE Blocks blocks_at(const Links& flow, Index first, int lanes, const float* homography, float best_sigma) {
    const Projected at = project(homography, flow.sources(first, lanes));
    const Points target = flow.targets(first, lanes);
    const Slopes factors = flow.factors(first, lanes);
    Blocks blocks = {};
    blocks.weight = flow.weights(first, lanes);
    blocks.is_vouched = flow.masks(first, lanes);
    const Ints is_used = blocks.weight > 0;  // the others may hold NaN
    blocks.x = or_zero(is_used, target.x - at.x);
    blocks.y = or_zero(is_used, target.y - at.y);
    for (Points row : {Points{factors.xx, factors.xy}, Points{factors.yx, factors.yy}}) {
        const Floats x = or_zero(is_used, row.x * best_sigma), y = or_zero(is_used, row.y * best_sigma);
        const Floats share = 1 / (1 + x * x + y * y);
        blocks.xx += x * x * share;
        blocks.xy += x * y * share;
        blocks.yy += y * y * share;
    }
    return blocks;
}

// Compares the blocks with the field `fitted` to them, and gives the typical misfit.
float compare(std::vector<Blocks>& all_blocks, Planes& fitted, float noise) {
    Floats weights = {}, reciprocals = {};
    for (size_t index = 0; index < all_blocks.size(); ++index) {
        Blocks& each = all_blocks[index];
        Floats x = each.x - fitted.row(0, 0)[index], y = each.y - fitted.row(1, 0)[index];
        each.pull_x = each.xx * x + each.xy * y;
        each.pull_y = each.xy * x + each.yy * y;
        Floats squared = each.pull_x * x + each.pull_y * y;
        each.seen = or_zero(squared > 0, squared) / (each.xx + each.yy + 1e-9f);
        weights += each.weight;
        reciprocals += each.weight / (root(each.seen) + noise);
    }
    return (sum(weights) + 1e-9f) / (sum(reciprocals) + 1e-9f);
}

void weigh(const std::vector<Blocks>& all_blocks, float loss_width, Planes& terms) {
    for (size_t index = 0; index < all_blocks.size(); ++index) {
        const Blocks& each = all_blocks[index];
        Floats closeness = 1 - each.seen / (loss_width * loss_width);
        Floats trust = each.weight * choose(each.is_vouched, all(1), or_zero(closeness > 0, closeness * closeness));
        const Floats values[TERMS] = {each.xx, each.xy, each.yy, each.pull_x, each.pull_y};
        for (int term = 0; term < TERMS; ++term) terms.row(term, 0)[index] = values[term] * trust;
    }
}

void add_solutions(Planes& means, float damping, Planes& field) {
    for (Index index = 0; index < field.rows * field.vectors; ++index) {
        Floats xx = means.row(0, 0)[index] + damping, xy = means.row(1, 0)[index];
        Floats yy = means.row(2, 0)[index] + damping, x = means.row(3, 0)[index], y = means.row(4, 0)[index];
        Floats determinant = xx * yy - xy * xy;
        field.row(0, 0)[index] += (yy * x - xy * y) / determinant;
        field.row(1, 0)[index] += (xx * y - xy * x) / determinant;
    }
}

struct MeshWeights {
    Tensor<float, 'R', 'm'> rows;
    Tensor<float, 'C', 'n'> columns;
    Tensor<float, 'K', 'm', 'R'> down;
    Tensor<float, 'K', 'n', 'C'> across;

    auto fields() { return std::tie(rows, columns, down, across); }
};

struct Smoothing {
    float best_sigma, noise, width, damping;
};

Tensor<float, 'F', 2, 'm', 'n'> fit_parallax(const Links& flow, Tensor<float, 'F', 'P', 3, 3> homographies,
                                             const MeshWeights& mesh, Smoothing settings) {
    const auto [rows, m] = mesh.rows.shape;
    const auto [columns, n] = mesh.columns.shape;
    require(flow.mask.shape[1] == 1 && flow.mask.shape[2] == rows * columns, "links do not fit the grid");
    Tensor<float, 'F', 2, 'm', 'n'> out(homographies.shape[0], 2, m, n);
    Planes field(2, m, n), half_fitted(2, n, rows), fitted(2, rows, columns);
    Planes terms(TERMS, rows, columns), half_means(TERMS, columns, m), means(TERMS, m, n);
    std::vector<Blocks> blocks(rows * fitted.vectors);
    for (Index frame = 0; frame < out.shape[0]; ++frame) {
        for (size_t index = 0; index < blocks.size(); ++index) {
            const Index row = index / fitted.vectors, column = index % fitted.vectors * LANES;
            blocks[index] = blocks_at(flow, (frame * rows + row) * columns + column, lanes_left(column, columns),
                                      homographies[frame][0].data, settings.best_sigma);
        }
        std::fill(field.data.begin(), field.data.end(), Floats{});
        for (Index round = 0; round < mesh.down.shape[0]; ++round) {
            combine_rows(mesh.rows, field, half_fitted);
            combine_rows(mesh.columns, half_fitted, fitted);
            weigh(blocks, settings.width * compare(blocks, fitted, settings.noise), terms);
            combine_rows(mesh.down[round], terms, half_means);
            combine_rows(mesh.across[round], half_means, means);
            add_solutions(means, settings.damping, field);
        }
        for (Index axis = 0; axis < 2; ++axis) {
            for (Index y = 0; y < m; ++y) std::copy_n(&field.at(axis, y, 0), n, out[frame][axis][y].data);
        }
    }
    return out;
}
