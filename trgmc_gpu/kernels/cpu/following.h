// Following one layer through a chain of pairs of frames.
#pragma once

#include <numeric>

#include "assessing.h"

struct Following {
    float min_weight, min_share, frames_per_score, unviable_cost, unseen_cost;
    float switch_cost, reported_switch, same_layer, min_cells, memory;
};

struct Trail {
    Tensor<float, 'C', ANY, 'X'> footprints;
    Tensor<float, 'C', ANY> scores;
    Tensor<Index, 'C'> path;
    Tensor<bool, 'C'> has_led;
    Tensor<float, 'C', 'M'> moving;

    auto fields() { return std::tie(footprints, scores, path, has_led, moving); }
};

struct Background {
    Tensor<Index, 'B'> layer;
    Tensor<bool, 'B'> is_seen, switched, was_outvoted;
    Tensor<float, 'B', 'M'> moving;
    Tensor<bool, 'B', 'M'> on_other_layer;

    auto fields() { return std::tie(layer, is_seen, switched, was_outvoted, moving, on_other_layer); }
};

struct Followed {
    Background background;
    Trail trail;

    auto fields() { return std::tie(background, trail); }
};

// Of one step's hypotheses. It also fills in the cost of reaching each from each of the step before, and replaces
// that step's footprints with its own.
std::vector<double> score_step(const Layers& layers, Index step, const Following& settings, Array<float, 2> arrived,
                               Array<double, 2> costs) {
    const Array<float, 1> weight = layers.inlier_weight[step], likeness = layers.likeness[step];
    const Index rest = weight.size(), count = rest + 1, cells = arrived.shape[1];
    const float least =
        std::max(settings.min_share * *std::max_element(weight.begin(), weight.end()), settings.min_weight);
    const float highest = std::log(*std::max_element(likeness.begin(), likeness.end()) + 1e-6f);
    const bool is_seen = std::any_of(weight.begin(), weight.end(), [=](float each) { return each >= least; });
    std::vector<double> scores(count);
    for (Index layer = 0; layer < rest; ++layer) {
        const double score = (std::log(likeness[layer] + 1e-6f) - highest) / settings.frames_per_score;
        scores[layer] = weight[layer] >= least ? score : score - settings.unviable_cost;
        scores[rest] = std::min(layer ? scores[rest] : INFINITE_VALUE, weight[layer] >= least ? score : 0);
    }
    scores[rest] -= settings.unseen_cost;

    auto with_rest = [&](Array<bool, 2> marks, Array<float, 2> out) {
        for (Index own = 0; own < count; ++own) {
            const Index layer = own < rest ? own : 0;
            for (Index cell = 0; cell < cells; ++cell) {
                const bool holds = marks[layer][cell] && weight[layer] >= least,
                           agrees = own < rest ? holds : is_seen & !holds;
                out[own][cell] = agrees;
                out[count + own][cell] = agrees | (marks[rest][cell] & is_seen);
            }
        }
    };
    const Tensor<float, ANY, 'X'> leaving(2 * count, cells);
    with_rest(layers.footprints[step][0], leaving);
    auto overlap = [&](Index from, Index to) {
        return cells * known_mean(cells, [&](Index cell, int lanes) {
                   return load(&arrived[from][cell], 1, lanes) * load(&leaving[to][cell], 1, lanes);
               });
    };
    const bool both_seen = overlap(2 * count - 1, 2 * count - 1) > 0;
    for (Index from = 0; from < count; ++from) {
        for (Index to = 0; to < count; ++to) {
            const float could_share =
                std::max(std::min(overlap(from, count + to), overlap(count + from, to)), settings.min_cells);
            costs[from][to] = both_seen * settings.switch_cost *
                              std::max(1 - overlap(from, to) / could_share / settings.same_layer, 0.0f);
        }
    }
    with_rest(layers.footprints[step][1], arrived);
    return scores;
}

// Writes the steps between the frames from `first` up to `stop`, which are one clip's, and moves its `trail` on.
void follow_clip(const Layers& layers, Index first, Index stop, Index clip, const Following& settings, Followed& out) {
    constexpr double RESOLUTION = 1024;
    auto& [background, trail] = out;
    const Index rest = layers.likeness.shape[1], count = rest + 1, frames = stop - first,
                blocks = trail.moving.shape[1];
    const Tensor<double, 'T', ANY, ANY> costs(frames, count, count), gains(frames, count, count);
    const Tensor<double, 'T', ANY> so_far(frames, count), to_come(frames, count);
    auto best_of = [count](auto total) {
        double best = -INFINITE_VALUE;
        for (Index other = 0; other < count; ++other) best = std::max(best, total(other));
        return best;
    };
    for (Index own = 0; own < count; ++own) so_far[0][own] = std::rint(trail.scores[clip][own] * RESOLUTION);
    for (Index t = 1; t < frames; ++t) {
        const std::vector<double> scores =
            score_step(layers, first + t - 1, settings, trail.footprints[clip], costs[t]);
        for (Index to = 0; to < count; ++to) {
            for (Index from = 0; from < count; ++from)
                gains[t][from][to] = std::rint((scores[to] - costs[t][from][to]) * RESOLUTION);
            so_far[t][to] = best_of([&](Index from) { return so_far[t - 1][from] + gains[t][from][to]; });
        }
    }
    const double best = best_of([&](Index own) { return so_far[frames - 1][own]; });
    for (Index own = 0; own < count; ++own) {
        trail.scores[clip][own] = narrowed((so_far[frames - 1][own] - best) / RESOLUTION);
        to_come[frames - 1][own] = 0;
    }
    for (Index t = frames - 1; t > 0; --t) {
        for (Index from = 0; from < count; ++from) {
            to_come[t - 1][from] = best_of([&](Index to) { return gains[t][from][to] + to_come[t][to]; });
        }
    }

    const Tensor<float, 'T', 'M'> moving(frames, blocks), before(frames, blocks);
    std::copy_n(trail.moving[clip].data, blocks, moving.data);
    for (Index t = 1, step = first; t < frames; ++t, ++step) {
        const Array<float, 1> weight = layers.inlier_weight[step];
        const Array<double, 1> totals = so_far[t];
        std::transform(totals.begin(), totals.end(), to_come[t].data, totals.data, std::plus<>());
        const Index own = std::max_element(totals.begin(), totals.end()) - totals.data, layer = own < rest ? own : 0;
        background.layer[step] = layer;
        background.is_seen[step] = own < rest;
        background.switched[step] =
            costs[t][std::exchange(trail.path[clip], own)][own] > settings.reported_switch * settings.switch_cost;
        trail.has_led[clip] |= std::max_element(weight.begin(), weight.end()) - weight.data == layer;
        background.was_outvoted[step] = !trail.has_led[clip];
        const Array<bool, 2> outliers = layers.outliers[step];
        for (Index block = 0; block < blocks; ++block) {
            bool fits_any = false;
            for (Index other = 0; other < rest; ++other) fits_any |= !outliers[other][block];
            moving[t][block] = (own < rest) & outliers[layer][block];
            background.on_other_layer[step][block] = (moving[t][block] > 0) & fits_any;
        }
    }
    for (Index reach = 1; reach < frames && reach < 2 * settings.memory; reach *= 2) {
        const float fading = std::exp(-reach / settings.memory);
        std::copy(moving.begin(), moving.end(), before.data);
        auto faded = [=](float own, float other) { return std::max(own, other * fading); };
        std::transform(moving[reach].data, moving.end(), before.data, moving[reach].data, faded);
        std::transform(moving.data, moving[frames - reach].data, before[reach].data, moving.data, faded);
    }
    std::copy(moving[1].data, moving.end(), background.moving[first].data);
    std::copy_n(moving[frames - 1].data, blocks, trail.moving[clip].data);
}

Followed follow_background(const Layers& layers, Tensor<Index, 'T'> clips, Trail trail, const Following& settings) {
    const auto [steps, count, blocks] = layers.outliers.shape;
    require(steps > 0 && count > 0, "layers must not be empty");
    const bool fits =
        clips.size() == steps + 1 && layers.footprints.shape[2] == count + 1 && trail.scores.shape[1] == count + 1;
    require(fits && trail.footprints.shape[1] == 2 * (count + 1), "trail does not fit the layers");
    require_indices(clips, trail.path.size());
    require_indices(trail.path, count + 1);
    Followed out{{{steps}, {steps}, {steps}, {steps}, {steps, blocks}, {steps, blocks}}, trail};
    std::apply([](auto&... field) { (std::fill(field.begin(), field.end(), 0), ...); }, out.background.fields());
    std::apply([](auto&... field) { ((field = field.copy()), ...); }, out.trail.fields());
    for (Index first = 0, stop = 1; first <= steps; first = stop++) {
        while (stop <= steps && clips[stop] == clips[first]) ++stop;
        follow_clip(layers, first, stop, clips[first], settings, out);
    }
    return out;
}
