#include <vector>

#include "homography.h"
#include "kernels.h"
#include "lanes.h"

namespace {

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

enum Sum { TESTED, FOUND, AGREEING, STRENGTH };

float uncertainty(Input<float, 2> covariance, Input<float, 2> leverage) {
    float variance = 0;
    for (Index entry = 0; entry < covariance.size(); ++entry) variance += covariance.data[entry] * leverage.data[entry];
    return variance >= 0 && variance < INFINITE_VALUE ? std::sqrt(variance) : 1;
}

constexpr float IDENTITY[] = {1, 0, 0, 0, 1, 0, 0, 0, 1};

// For each motion, the grey levels a pixel that it explains better than the worst does.
template <class Pixel>
std::vector<float> explained_area(Input<Pixel, 2> before, Input<Pixel, 2> after, Input<float, 3> homographies,
                                  const Grid& grid, const Layering& settings) {
    const Index layers = homographies.shape[0], count = grid.pixels.shape[0], padded = count + LANES;
    std::vector<float> own(padded, UNKNOWN), errors(layers * padded, UNKNOWN), explained(layers);
    sample_one(before, grid.pixels, IDENTITY, grid.pitch, own.data());
    for (Index layer = 0; layer < layers; ++layer) {
        float* values = &errors[layer * padded];
        sample_one(after, grid.pixels, homographies[layer].data, grid.pitch, values);
        for (Index pixel = 0; pixel < count; ++pixel) own[pixel] += 0 * values[pixel];  // each must keep it in view
    }
    auto known_mean = [&](auto value_at) {
        Floats total = {}, known = {};
        for (Index start = 0; start < count; start += LANES) {
            total += or_zero(is_known(load(&own[start])), value_at(start));
            known += or_zero(is_known(load(&own[start])), all(1));
        }
        return sum(total) / std::max(sum(known), 1.0f);
    };

    std::vector<float> worst(padded);
    for (Index layer = 0; layer < layers; ++layer) {
        float* values = &errors[layer * padded];
        auto difference = [&](Index start) { return load(values + start) - load(&own[start]); };
        const float limit = settings.max_difference;
        float exposure = known_mean([&](Index start) { return clamped(difference(start), -limit, limit); });
        for (Index start = 0; start < count; start += LANES) {
            store(values + start, clamped(absolute(difference(start) - exposure), settings.min_difference, limit));
            store(&worst[start], larger(load(&worst[start]), load(values + start)));
        }
    }
    for (Index layer = 0; layer < layers; ++layer) {
        explained[layer] =
            known_mean([&](Index start) { return load(&worst[start]) - load(&errors[layer * padded + start]); });
    }
    return explained;
}

Index cell_of(const float* point, const Grid& grid) {
    float column = clamped((point[0] - grid.cell_left) / grid.cell_side, 0, float(grid.cell_columns - 1));
    float row = clamped((point[1] - grid.cell_top) / grid.cell_side, 0, float(grid.cell_rows - 1));
    return Index(row) * grid.cell_columns + Index(column);
}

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
void combine_rows(Input<float, 2> weights, Planes& in, Planes& out) {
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
    Floats weight = load(flow.weight.data + first, 1, lanes);
    Ints is_used = weight > 0;  // the others may hold NaN
    Projected at = project(homography, load_points(flow.source.data + 2 * first, lanes));
    Points target = load_points(flow.target.data + 2 * first, lanes);
    Blocks blocks = {};
    blocks.x = or_zero(is_used, target.x - at.x);
    blocks.y = or_zero(is_used, target.y - at.y);
    blocks.weight = weight;
    blocks.is_vouched = load_flags(flow.mask.data + first, lanes);
    for (int row = 0; row < 2; ++row) {
        const float* entries = flow.sqrt_information.data + 4 * first + 2 * row;
        Floats x = or_zero(is_used, load(entries, 4, lanes) * best_sigma);
        Floats y = or_zero(is_used, load(entries + 1, 4, lanes) * best_sigma);
        Floats share = 1 / (1 + x * x + y * y);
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

}  // namespace

void assess(const Links& links, Input<float, 3> prior_weight, const Solved& solution, Input<Index, 1> groups,
            Input<float, 1> pitches, Input<float, 2> leverage, const Judging& judging, Assessment out) {
    auto [frames, references, count] = links.mask.shape;
    std::fill_n(out.sums.data, out.sums.size(), 0.0f);
    for (Index frame = 0; frame < frames; ++frame) {
        Scatter inliers;
        float weighted_error = 0, total_weight = 0;
        out.is_plausible[frame] = true;
        for (Index reference = 0; reference < references; ++reference) {
            out.is_plausible[frame] &= is_plausible(solution.homographies[frame][reference].data, judging);
            for (Index column = 0, link = (frame * references + reference) * count; column < count; ++column, ++link) {
                if (!links.mask.data[link]) continue;
                const float* rows = links.sqrt_information.data + 4 * link;
                const float weight = links.weight.data[link], deviation = solution.deviations.data[link];
                const float agreeing = deviation < judging.inlier_deviation ? weight : 0;
                const float vote = agreeing * strength(rows, pitches[groups[column]], judging);
                float* sums = out.sums[frame][reference][groups[column]].data;
                sums[TESTED] += prior_weight.data[link];
                sums[FOUND] += weight;
                sums[AGREEING] += agreeing;
                sums[STRENGTH] += vote;
                inliers.add(links.target.data + 2 * link, vote);
                if (deviation < judging.counted_deviation) {
                    float squared_precision = rows[0] * rows[0] + rows[1] * rows[1];
                    weighted_error += weight * std::sqrt(squared_precision) * deviation;
                    total_weight += weight * squared_precision;
                }
            }
        }
        out.error[frame] = weighted_error / std::max(total_weight, 1e-6f);
        out.uncertainty[frame] = uncertainty(solution.covariance[frame], leverage);
        out.breadth[frame] = float(inliers.breadth());
    }
}

template <class Pixel>
void weigh_layers(Input<Pixel, 3> images, const Links& flow, Input<float, 4> homographies, Input<float, 3> deviations,
                  const Grid& grid, const Judging& judging, const Layering& settings, Layers out) {
    auto [pairs, layers, count] = deviations.shape;
    std::fill_n(out.footprints.data, out.footprints.size(), false);
    for (Index pair = 0; pair < pairs; ++pair) {
        std::vector<Scatter> scatters(layers);
        std::vector<float> inlier_weight(layers), on_edge(layers), if_even(layers);
        for (Index block = 0; block < count; ++block) {
            const float weight = flow.weight[pair][0][block];
            float least = INFINITE_VALUE;
            for (Index layer = 0; layer < layers; ++layer) {
                out.outliers[pair][layer][block] =
                    weight > 0 && deviations[pair][layer][block] > settings.outlier_deviation;
                least = std::min(least, deviations[pair][layer][block]);
            }
            if (!(weight > 0)) continue;

            const float* source = flow.source[pair][0][block].data;
            const Index leaves = cell_of(source, grid), arrives = cell_of(flow.target[pair][0][block].data, grid);
            auto mark = [&, pair](Index row) {
                out.footprints[pair][0][row][leaves] = out.footprints[pair][1][row][arrives] = true;
            };
            mark(layers);
            const float vote = weight * strength(flow.sqrt_information[pair][0][block].data, grid.pitch, judging);
            for (Index layer = 0; layer < layers; ++layer) {
                const float deviation = deviations[pair][layer][block];
                if (!(deviation < judging.inlier_deviation)) continue;
                inlier_weight[layer] += vote;
                if (!(deviation < least + settings.as_good)) continue;
                mark(layer);
                scatters[layer].add(source, vote);
                on_edge[layer] += vote * grid.edge_shares[block][0];
                if_even[layer] += vote * grid.edge_shares[block][1];
            }
        }

        std::vector<float> explained =
            explained_area(images[pair], images[pair + 1], homographies[pair], grid, settings);
        for (Index layer = 0; layer < layers; ++layer) {
            bool holds = is_plausible(homographies[pair][layer].data, judging);
            float reach =
                std::min((on_edge[layer] + settings.edge_blocks) / (if_even[layer] + settings.edge_blocks), 1.0f);
            float spread = float(scatters[layer].spread());
            out.inlier_weight[pair][layer] = holds ? inlier_weight[layer] : 0;
            out.likeness[pair][layer] = holds ? (explained[layer] + settings.tie) * reach * spread * spread : 0;
        }
    }
}

template void weigh_layers(Input<Byte, 3>, const Links&, Input<float, 4>, Input<float, 3>, const Grid&, const Judging&,
                           const Layering&, Layers);
template void weigh_layers(Input<float, 3>, const Links&, Input<float, 4>, Input<float, 3>, const Grid&, const Judging&,
                           const Layering&, Layers);

void fit_parallax(const Links& flow, Input<float, 4> homographies, const MeshWeights& mesh, Smoothing settings,
                  Array<float, 4> out) {
    const Index rows = mesh.rows.shape[0], columns = mesh.columns.shape[0], m = out.shape[2], n = out.shape[3];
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
            for (Index y = 0; y < m && n > 0; ++y) std::copy_n(&field.at(axis, y, 0), n, out[frame][axis][y].data);
        }
    }
}
