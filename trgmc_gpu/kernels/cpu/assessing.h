// The measures that one fit, and the layers of one flow, are judged by.
#pragma once

#include "fitting.h"
#include "images.h"

struct Judging {
    float inlier_deviation, counted_deviation, corner_precision, edge_weight;
    float max_zoom, max_anisotropy, max_tilt;
};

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

float uncertainty(Array<float, 2> covariance, Array<float, 2> leverage) {
    float variance = 0;
    for (Index entry = 0; entry < covariance.size(); ++entry) variance += covariance.data[entry] * leverage.data[entry];
    return variance >= 0 && variance < INFINITE_VALUE ? std::sqrt(variance) : 1;
}

struct Assessment {
    Tensor<float, 'F', 'P', 'G', 4> sums;
    Tensor<float, 'F'> error, uncertainty, breadth;
    Tensor<bool, 'F'> is_plausible;

    auto fields() { return std::tie(sums, error, uncertainty, breadth, is_plausible); }
};

// A run of links that were tracked on pixels of one size.
struct Group {
    Index count;
    float pitch;

    auto fields() { return std::tie(count, pitch); }
};

Assessment assess(const Links& links, Array<float, 3> prior_weight, const Solution& solution,
                  const std::vector<Group>& groups, Array<float, 2> leverage, const Judging& judging) {
    Assessment out{{1, links.mask.shape[1], groups.size(), 4}, {1}, {1}, {1}, {1}};
    Scatter inliers;
    float weighted_error = 0, total_weight = 0;
    out.is_plausible[0] = true;
    for (Index reference = 0, link = 0; reference < links.mask.shape[1]; ++reference) {
        out.is_plausible[0] &= is_plausible(solution.homographies[0][reference].data, judging);
        for (std::size_t group = 0; group < groups.size(); ++group) {
            float sums[4] = {};
            for (const Index stop = link + groups[group].count; link < stop; ++link) {
                if (!links.mask.data[link]) continue;
                const float* rows = links.sqrt_information.data + 4 * link;
                const float weight = links.weight.data[link], deviation = solution.deviations.data[link];
                const float agreeing = deviation < judging.inlier_deviation ? weight : 0;
                const float vote = agreeing * strength(rows, groups[group].pitch, judging);
                sums[TESTED] += prior_weight.data[link];
                sums[FOUND] += weight;
                sums[AGREEING] += agreeing;
                sums[STRENGTH] += vote;
                inliers.add(links.target.data + 2 * link, vote);
                if (deviation < judging.counted_deviation) {
                    const float squared_precision = rows[0] * rows[0] + rows[1] * rows[1];
                    weighted_error += weight * std::sqrt(squared_precision) * deviation;
                    total_weight += weight * squared_precision;
                }
            }
            std::copy_n(sums, 4, out.sums[0][reference][group].data);
        }
    }
    out.error[0] = weighted_error / std::max(total_weight, 1e-6f);
    out.uncertainty[0] = uncertainty(solution.covariance[0], leverage);
    out.breadth[0] = float(inliers.breadth());
    return out;
}

struct Grid {
    Tensor<float, ANY, 2> pixels;
    Tensor<float, 'M', 2> edge_shares;
    float pitch, cell_left, cell_top, cell_side;
    int cell_rows, cell_columns;

    auto fields() {
        return std::tie(pixels, edge_shares, pitch, cell_left, cell_top, cell_side, cell_rows, cell_columns);
    }
};

struct Layering {
    float outlier_deviation, as_good, min_difference, max_difference, tie, edge_blocks;
};

struct Layers {
    Tensor<float, 'B', 'H'> inlier_weight, likeness;
    Tensor<bool, 'B', 'H', 'M'> outliers;
    Tensor<bool, 'B', 2, ANY, 'X'> footprints;

    auto fields() { return std::tie(inlier_weight, likeness, outliers, footprints); }
};

constexpr float IDENTITY[] = {1, 0, 0, 0, 1, 0, 0, 0, 1};

// For each motion, the grey levels a pixel that it explains better than the worst does.
template <class Pixel>
std::vector<float> explained_area(Array<Pixel, 2> before, Array<Pixel, 2> after, Array<float, 3> homographies,
                                  const Grid& grid, const Layering& settings) {
    const Index layers = homographies.shape[0], count = grid.pixels.shape[0], padded = count + LANES;
    std::vector<float> own(padded, UNKNOWN), errors(layers * padded, UNKNOWN), explained(layers);
    sample_one(before, grid.pixels, IDENTITY, grid.pitch, own.data());
    for (Index layer = 0; layer < layers; ++layer) {
        float* values = &errors[layer * padded];
        sample_one(after, grid.pixels, homographies[layer].data, grid.pitch, values);
        for (Index pixel = 0; pixel < count; ++pixel) own[pixel] += 0 * values[pixel];  // each must keep it in view
    }
    auto mean_of = [&](auto value_at) {
        return known_or_zero(
            known_mean(count, [&](Index start, int) { return value_at(start) + 0 * load(&own[start]); }));
    };

    std::vector<float> worst(padded);
    for (Index layer = 0; layer < layers; ++layer) {
        float* values = &errors[layer * padded];
        auto difference = [&](Index start) { return load(values + start) - load(&own[start]); };
        const float limit = settings.max_difference;
        float exposure = mean_of([&](Index start) { return clamped(difference(start), -limit, limit); });
        for (Index start = 0; start < count; start += LANES) {
            store(values + start, clamped(absolute(difference(start) - exposure), settings.min_difference, limit));
            store(&worst[start], larger(load(&worst[start]), load(values + start)));
        }
    }
    for (Index layer = 0; layer < layers; ++layer) {
        explained[layer] =
            mean_of([&](Index start) { return load(&worst[start]) - load(&errors[layer * padded + start]); });
    }
    return explained;
}

Index cell_of(const float* point, const Grid& grid) {
    float column = clamped((point[0] - grid.cell_left) / grid.cell_side, 0, float(grid.cell_columns - 1));
    float row = clamped((point[1] - grid.cell_top) / grid.cell_side, 0, float(grid.cell_rows - 1));
    return Index(row) * grid.cell_columns + Index(column);
}

template <class Pixel>
Layers weigh_layers(Array<Pixel, 2> before, Array<Pixel, 2> after, const Links& flow, Array<float, 3> homographies,
                    Array<float, 2> deviations, const Grid& grid, const Judging& judging, const Layering& settings) {
    require_sides(grid.cell_rows, grid.cell_columns, 1);
    const Index layers = deviations.shape[0], count = deviations.shape[1];
    Layers out{{1, layers}, {1, layers}, {1, layers, count}, {1, 2, layers + 1, grid.cell_rows * grid.cell_columns}};
    std::fill(out.footprints.begin(), out.footprints.end(), false);
    std::vector<Scatter> scatters(layers);
    std::vector<float> inlier_weight(layers), on_edge(layers), if_even(layers);
    for (Index block = 0; block < count; ++block) {
        const float weight = flow.weight.data[block];
        float least = INFINITE_VALUE;
        for (Index layer = 0; layer < layers; ++layer) {
            out.outliers[0][layer][block] = weight > 0 && deviations[layer][block] > settings.outlier_deviation;
            least = std::min(least, deviations[layer][block]);
        }
        if (!(weight > 0)) continue;

        const float* source = flow.source[0][0][block].data;
        const Index leaves = cell_of(source, grid), arrives = cell_of(flow.target[0][0][block].data, grid);
        auto mark = [&](Index row) { out.footprints[0][0][row][leaves] = out.footprints[0][1][row][arrives] = true; };
        mark(layers);
        const float vote = weight * strength(flow.sqrt_information[0][0][block].data, grid.pitch, judging);
        for (Index layer = 0; layer < layers; ++layer) {
            if (!(deviations[layer][block] < judging.inlier_deviation)) continue;
            inlier_weight[layer] += vote;
            if (!(deviations[layer][block] < least + settings.as_good)) continue;
            mark(layer);
            scatters[layer].add(source, vote);
            on_edge[layer] += vote * grid.edge_shares[block][0];
            if_even[layer] += vote * grid.edge_shares[block][1];
        }
    }

    const std::vector<float> explained = explained_area(before, after, homographies, grid, settings);
    for (Index layer = 0; layer < layers; ++layer) {
        const bool holds = is_plausible(homographies[layer].data, judging);
        const float reach = (on_edge[layer] + settings.edge_blocks) / (if_even[layer] + settings.edge_blocks);
        const float spread = float(scatters[layer].spread());
        out.inlier_weight[0][layer] = holds ? inlier_weight[layer] : 0;
        out.likeness[0][layer] =
            holds ? (explained[layer] + settings.tie) * std::min(reach, 1.0f) * spread * spread : 0;
    }
    return out;
}
