#include <vector>

#include "assessing.h"
#include "kernels.h"

namespace {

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

}  // namespace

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
