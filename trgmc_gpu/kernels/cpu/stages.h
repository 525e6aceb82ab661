// The work on one frame's pixels, from its pyramid to its fit, in the order of `kernels/stages.py`.
#pragma once

#include "assessing.h"
#include "search.h"
#include "tracking.h"

struct Pyramid {
    Tensor<Byte, 1, 'h', 'w'> frame;
    std::vector<Tensor<float, 'B', 'm', 'n'>> levels;

    Pyramid(Tensor<Byte, 1, 'h', 'w'> frame, int top_level) : frame(frame), levels(pyramid(frame, top_level)) {
        require_sides(frame.shape[1] >> top_level, frame.shape[2] >> top_level, 1);
    }

    // Calls `work` with that level of this pyramid and of any `others`, each as a batch of one.
    auto on_level(int level, auto work, const auto&... others) const {
        require(level >= 0 && level <= int(levels.size()), "levels are out of range");
        if (level == 0) return work(Array<Byte, 3>(frame), Array<Byte, 3>(others.frame)...);
        return work(Array<float, 3>(levels[level - 1]), Array<float, 3>(others.levels[level - 1])...);
    }
};

template <int N>
struct BlockGrid {
    int level;
    float pitch, min_contrast, weight;
    Tensor<float, N, 2> centres;
    Tensor<Index, N> nearest;
    Tracking tracking;

    auto fields() { return std::tie(level, pitch, min_contrast, weight, centres, nearest, tracking); }

    Contrast contrast_of(const Pyramid& levels) const {
        return levels.on_level(level, [this](auto image) { return even_contrast(image[0], min_contrast); });
    }

    // `shifts` are those of the main grid.
    Links follow(const Contrast& before, const Contrast& after, Array<float, 2> shifts, Freezing freezing) const {
        require_indices(nearest, shifts.shape[0]);
        Tensor<float, N, 2> own(nearest.size(), 2);
        for (Index block = 0; block < own.shape[0]; ++block)
            std::copy_n(shifts[nearest[block]].data, 2, own[block].data);
        Links links = follow_blocks(before, after, centres, own, pitch, tracking, freezing);
        for (float& each : links.weight) each *= weight;
        return links;
    }
};

struct Comparing {
    BlockGrid<'X'> main;
    BlockGrid<'Y'> coarse;
    BlockGrid<'Z'> fine;
    Search search;
    float off_grid;
    Freezing freezing;
    Sampling sampling;
    Fitting fitting;
    Grid grid;
    Judging judging;
    Layering layering;

    auto fields() {
        return std::tie(main, coarse, fine, search, off_grid, freezing, sampling, fitting, grid, judging, layering);
    }
};

struct Neighbours {
    Links links;
    Tensor<float, 'B', 'H', 3, 3> homographies;
    Layers layers;
    Tensor<float, 'B'> change;
    Tensor<float, 'B', 2, 'm', 'n'> thumbnails;

    auto fields() { return std::tie(links, homographies, layers, change, thumbnails); }
};

// What a frame brings to both of its pairs.
struct Evened {
    Pyramid levels;
    Contrast main, coarse, fine;

    Evened(Tensor<Byte, 1, 'h', 'w'> frame, const Comparing& plan)
        : levels(frame, plan.coarse.level),
          main(plan.main.contrast_of(levels)),
          coarse(plan.coarse.contrast_of(levels)),
          fine(plan.fine.contrast_of(levels)) {}
};

template <class Pixel>
float mean_difference(Array<Pixel, 3> before, Array<Pixel, 3> after) {
    return known_mean(before.size(), [&](Index pixel, int lanes) ALWAYS_INLINE {
        return absolute(load_levels(after.data + pixel, lanes) - load_levels(before.data + pixel, lanes));
    });
}

// Each layer's homography `[1, H, 3, 3]`, and the blocks' deviations from it `[1, H, M]`.
Solution find_layers(const Links& flow, const Comparing& plan) {
    const Similarities starts = dominant_similarities(flow.source[0], flow.target[0], flow.weight[0], plan.sampling);
    Solution each = frame_by_frame(plan.sampling.count, [&](Index layer) {
        Links own = flow;
        own.weight.allocate();
        std::transform(flow.weight.begin(), flow.weight.end(), starts.unexplained[0][layer].data, own.weight.data,
                       std::multiplies<>());
        return fit(own, Array<float, 4>{starts.matrices[0][layer].data, {1, 1, 3, 3}}, plan.fitting, Lens());
    });
    std::swap(each.homographies.shape[0], each.homographies.shape[1]);
    std::swap(each.deviations.shape[0], each.deviations.shape[1]);
    return each;
}

// Each block's shift, or where it is lost, that of the homography.
void shifts_into(const Links& flow, const float* homography, Array<float, 2> shifts) {
    for (Index start = 0; start < shifts.shape[0]; start += LANES) {
        const int lanes = lanes_left(start, shifts.shape[0]);
        const Points source = flow.sources(start, lanes), target = flow.targets(start, lanes);
        const Projected expected = project(homography, source);
        const Ints is_found = flow.weights(start, lanes) > 0;
        store(&shifts[start][0], 2, lanes, choose(is_found, target.x, expected.x) - source.x);
        store(&shifts[start][1], 2, lanes, choose(is_found, target.y, expected.y) - source.y);
    }
}

Neighbours compare_neighbours(Tensor<Byte, 'T', 'h', 'w'> frames, const Comparing& plan) {
    const Index count = plan.main.centres.shape[0];
    require(frames.shape[0] > 1, "frames must not be empty");
    require(plan.coarse.level > 0, "levels are out of range");
    require(plan.search.down.shape[0] * plan.search.across.shape[0] == count, "windows do not fit the blocks");
    require(plan.sampling.order.size() == count + plan.coarse.centres.shape[0], "order does not fit the blocks");
    Evened after(frames.row(0), plan);
    BlockSearch search(plan.search, after.coarse.image.shape[0], after.coarse.image.shape[1]);
    return frame_by_frame(frames.shape[0] - 1, [&](Index pair) {
        const Evened before = std::exchange(after, Evened(frames.row(pair + 1), plan));
        const Tensor<float, 'X', 2> shifts = search.match_blocks(before.coarse.image, after.coarse.image);
        for (float& shift : shifts) shift += plan.off_grid;
        const Links flow = joined(plan.main.follow(before.main, after.main, shifts, plan.freezing),
                                  plan.coarse.follow(before.coarse, after.coarse, shifts, plan.freezing));
        const Solution motions = find_layers(flow, plan);
        shifts_into(flow, motions.homographies.data, shifts);
        const Links links = joined(flow, plan.fine.follow(before.fine, after.fine, shifts, plan.freezing));

        auto weigh = [&](auto first, auto second) {
            return weigh_layers(first[0], second[0], flow, motions.homographies[0], motions.deviations[0], plan.grid,
                                plan.judging, plan.layering);
        };
        const Array<float, 3> first = before.levels.levels.back(), second = after.levels.levels.back();
        Neighbours out{links,
                       motions.homographies,
                       before.levels.on_level(plan.main.level, weigh, after.levels),
                       {1},
                       {1, 2, first.shape[1], first.shape[2]}};
        auto differ = [](auto first, auto second) { return mean_difference(first, second); };
        out.change[0] = before.levels.on_level(plan.main.level, differ, after.levels);
        std::copy(second.begin(), second.end(), std::copy(first.begin(), first.end(), out.thumbnails.data));
        return out;
    });
}

struct Stepping {
    Tensor<Index, 'L'> nearest;
    Fitting fitting;
    std::vector<Group> groups;
    Tensor<float, PARAMETERS, PARAMETERS> leverage;
    Judging judging;

    auto fields() { return std::tie(nearest, fitting, groups, leverage, judging); }
};

struct Fitted {
    Solution solution;
    Assessment assessment;

    auto fields() { return std::tie(solution, assessment); }
};

Fitted fit_step(const Links& links, Tensor<float, 'F', 'H', 3, 3> motions, Tensor<Index, 'F'> layer,
                Tensor<float, 'F', 'M'> trust, const Stepping& plan) {
    const Index count = links.mask.shape[2];
    Index ungrouped = count;
    for (const Group& group : plan.groups) ungrouped -= group.count >= 0 ? group.count : count + 1;
    require(links.mask.shape[1] == 1 && ungrouped == 0, "groups do not fit the links");
    require_indices(layer, motions.shape[1]);
    require_indices(plan.nearest, trust.shape[1]);
    Tensor<float, 1, 1, 'L'> weight(1, 1, count), ones(1, 1, count);
    std::fill(ones.begin(), ones.end(), 1.0f);
    return frame_by_frame(layer.size(), [&](Index frame) {
        const Links own{links.source.row(frame), links.target.row(frame), links.sqrt_information.row(frame), weight,
                        links.mask.row(frame)};
        const float* given = links.weight[frame].data;
        for (Index link = 0; link < count; ++link) weight.data[link] = given[link] * trust[frame][plan.nearest[link]];
        const Solution solved =
            fit(own, Array<float, 4>{motions[frame][layer[frame]].data, {1, 1, 3, 3}}, plan.fitting, {});
        for (Index link = 0; link < count; ++link) weight.data[link] = given[link] > 0;
        return Fitted{solved, assess(own, ones, solved, plan.groups, plan.leverage, plan.judging)};
    });
}

struct Patches {
    Tensor<float, 'K', 'N', 2> points;
    Templates<'K', 'V', 'N'> templates;
    Tensor<float, 'K', 'N'> priority, weight;

    auto fields() { return std::tie(points, templates, priority, weight); }
};

struct Preference {
    float per_weight, in_view, right, bottom;
};

// For each reference, the `count` best of its points, in that order.
Tensor<Index, 'P', 'n'> best_points(const Patches& table, Array<Index, 1> slots, Array<float, 3> homographies,
                                    const Lens& lens, Preference preference, Index count) {
    const Index cells = table.weight.shape[1];
    Tensor<Index, 'P', 'n'> best(slots.size(), count);
    std::vector<std::uint64_t> ranking(cells);
    for (Index reference = 0; reference < slots.size(); ++reference) {
        const Index slot = slots[reference];
        for (Index start = 0; start < cells; start += LANES) {
            const int lanes = lanes_left(start, cells);
            const Points ideal = lens.undistort(load_points(table.points[slot][start].data, lanes));
            const Projected at = project(homographies[reference].data, ideal);
            const Ints in_view = (absolute(at.x) < preference.right) & (absolute(at.y) < preference.bottom);
            Floats score = load(&table.priority[slot][start], 1, lanes);
            score += preference.per_weight * load(&table.weight[slot][start], 1, lanes);
            // Floats from 0 up sort as their bits do.
            const Ints bits = ~Ints(larger(score + or_zero(in_view, all(preference.in_view)), all(0)));
            for (int lane = 0; lane < lanes; ++lane) {
                ranking[start + lane] = std::uint64_t(std::uint32_t(bits[lane])) << 32 | std::uint64_t(start + lane);
            }
        }
        std::nth_element(ranking.begin(), ranking.begin() + count, ranking.end());
        std::sort(ranking.begin(), ranking.begin() + count);
        for (Index rank = 0; rank < count; ++rank) best[reference][rank] = std::uint32_t(ranking[rank]);
    }
    return best;
}

struct Round {
    int level;
    float pitch;
    Index count;
    Tracking tracking;
    Fitting fitting;
    bool is_kept;

    auto fields() { return std::tie(level, pitch, count, tracking, fitting, is_kept); }
};

struct Registering {
    std::vector<Round> rounds;
    Preference preference;
    Tensor<float, PARAMETERS, PARAMETERS> leverage;
    Judging judging;

    auto fields() { return std::tie(rounds, preference, leverage, judging); }
};

struct Registered {
    Tensor<float, 'B', 'P', 3, 3> homographies;
    Assessment assessment;
    Links links;

    auto fields() { return std::tie(homographies, assessment, links); }
};

// One round's links, and what each would weigh had it been found.
std::pair<Links, Tensor<float, 1, 'P', 'n'>> measure(const Pyramid& levels, const Patches& table, Array<Index, 1> slots,
                                                     Array<Index, 2> best, Array<float, 4> homographies,
                                                     const Lens& lens, const Round& round) {
    const Index references = slots.size(), depth = table.templates.shape[1], cells = table.templates.shape[2];
    require(round.count >= 0 && round.count <= best.shape[1] && round.level < depth, "rounds are out of range");
    Tensor<Index, 1, 'P', 'n'> rows(1, references, round.count);
    Tensor<float, 1, 'P', 'n', 2> points(1, references, round.count, 2);
    Tensor<float, 1, 'P', 'n'> prior(1, references, round.count), weight(1, references, round.count);
    for (Index reference = 0, link = 0; reference < references; ++reference) {
        for (Index rank = 0; rank < round.count; ++rank, ++link) {
            const Index slot = slots[reference], cell = best[reference][rank];
            rows.data[link] = (slot * depth + round.level) * cells + cell;
            std::copy_n(table.points[slot][cell].data, 2, points.data + 2 * link);
            prior.data[link] = table.weight[slot][cell];
        }
    }
    const Array<float, 3> templates{table.templates.data, {ANY, TEMPLATE_SIDE, TEMPLATE_SIDE}};
    const Tracks tracks = levels.on_level(round.level, [&](auto image) {
        return track_through(lens, image, templates, rows, points, homographies, round.pitch, round.tracking);
    });
    std::transform(prior.begin(), prior.end(), tracks.found.data, weight.data, std::multiplies<>());
    return {{points, tracks.target, tracks.sqrt_information, weight, tracks.tested}, prior};
}

Registered register_frames(Tensor<Byte, 'T', 'h', 'w'> frames, Tensor<Index, 'B'> positions, const Patches& table,
                           Tensor<Index, 'B', 'P'> slots, Tensor<float, 'B', 'P', 3, 3> guesses, const Lens& lens,
                           const Registering& plan) {
    require(!plan.rounds.empty(), "rounds must not be empty");
    const Round& last = plan.rounds.back();
    require(last.is_kept && !last.fitting.widths.empty(), "rounds must end with a fit");
    require(last.count >= 0 && last.count <= table.weight.shape[1], "rounds are out of range");
    require_indices(positions, frames.shape[0]);
    require_indices(slots, table.weight.shape[0]);
    return frame_by_frame(positions.size(), [&](Index frame) {
        const Pyramid levels(frames.row(positions[frame]), plan.rounds[0].level);
        const auto best = best_points(table, slots[frame], guesses[frame], lens, plan.preference, last.count);
        Solution solution{guesses.row(frame), {}, {}};
        Links kept;
        Tensor<float, 1, 'P', 'n'> prior_weight;
        std::vector<Group> groups;
        for (const Round& round : plan.rounds) {
            const auto [found, prior] = measure(levels, table, slots[frame], best, solution.homographies, lens, round);
            const Links links = joined(kept, found);
            if (!round.fitting.widths.empty()) solution = fit(links, solution.homographies, round.fitting, lens);
            if (!round.is_kept) continue;
            kept = links;
            prior_weight = joined(prior_weight, prior);
            groups.push_back({round.count, round.pitch});
        }
        return Registered{solution.homographies,
                          assess(kept, prior_weight, solution, groups, plan.leverage, plan.judging), kept};
    });
}
