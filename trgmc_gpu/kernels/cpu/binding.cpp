// The module: for each kernel, what its arguments must satisfy and what it gives back.
#include <nanobind/stl/array.h>
#include <nanobind/stl/tuple.h>
#include <nanobind/stl/vector.h>

#if defined(__x86_64__)
#include <cpuid.h>
#endif

#include "checked.h"
#include "kernels.h"

namespace {

constexpr int MAX_SHRINK = 1024;  // the sum of a larger square could overflow
constexpr int MAX_ITERATIONS = 1000;

// The fields of a struct of floats, as Python's tuple has them.
template <class Settings>
using Numbers = std::array<float, sizeof(Settings) / sizeof(float)>;

template <class Settings>
Settings settings_of(const Numbers<Settings>& numbers) {
    return std::apply([](auto... each) { return Settings{each...}; }, numbers);
}

Tracking tracking_of(const Numbers<Tracking>& numbers) {
    auto settings = settings_of<Tracking>(numbers);
    require(settings.iterations >= 1 && settings.iterations <= MAX_ITERATIONS, "iterations", "are out of range");
    return settings;
}

template <class... Sides>
Tracks add_tracks(Results& results, Sides... sides) {
    return {
        results.add<float>(sides..., 2).data,
        results.add<float>(sides..., 4).data,
        results.add<bool>(sides...).data,
        results.add<bool>(sides...).data,
    };
}

using GivenLinks = std::tuple<Given, Given, Given, Given, Given>;

Links links_of(const GivenLinks& given) {
    auto mask = input<bool>(std::get<4>(given), "mask", ANY, ANY, ANY);
    auto [frames, references, count] = mask.shape;
    return {
        input<float>(std::get<0>(given), "source", frames, references, count, 2),
        input<float>(std::get<1>(given), "target", frames, references, count, 2),
        input<float>(std::get<2>(given), "sqrt_information", frames, references, count, 4),
        input<float>(std::get<3>(given), "weight", frames, references, count),
        mask,
    };
}

// Calls `work` with a value of the type of the array's pixels.
template <class Source, class Work>
nb::list by_pixel_type(const Source& array, Work work) {
    return array.dtype() == nb::dtype<Byte>() ? work(Byte{}) : work(float{});
}

nb::list bind_grey(Given pixels, std::array<int, 3> weights, int shrink) {
    auto frames = frames_of<const Byte>(pixels, "frames");
    require(frames.channels == 1 || frames.channels == 3, "frames", "need one channel or three");
    require(shrink >= 1 && shrink <= MAX_SHRINK, "shrink", "is out of range");
    Results results;
    auto out = results.add<Byte>(frames.count, frames.first.height / shrink, frames.first.width / shrink);
    return results.filled_by([&] { grey(frames, weights, shrink, out); });
}

nb::list bind_pyramid(Given pixels, int top_level) {
    auto images = images_of<Byte>(pixels, 1);
    auto [count, height, width] = images.shape;
    require(top_level >= 0 && top_level < 16, "top_level", "is out of range");
    Results results;
    std::vector<Array<float, 3>> levels;
    for (int level = 1; level <= top_level; ++level)
        levels.push_back(results.add<float>(count, height >> level, width >> level));
    return results.filled_by([&] { pyramid(images, levels); });
}

nb::list bind_even_contrast(Given pixels, float min_contrast) {
    return by_pixel_type(pixels, [&](auto pixel) {
        auto images = images_of<decltype(pixel)>(pixels, 2 * CONTRAST_RIM + 1);
        auto [count, height, width] = images.shape;
        Results results;
        auto evened = results.add<float>(count, height - 2 * CONTRAST_RIM, width - 2 * CONTRAST_RIM);
        auto typical = results.add<float>(count);
        return results.filled_by([&] { even_contrast(images, min_contrast, evened, typical); });
    });
}

Input<float, 2> costs_of(const Given& given) {
    auto costs = input<float>(given, "costs", ANY, ANY);
    const Index side = costs.shape[0];
    require(costs.shape[1] == side && side % 2 == 1 && side <= MAX_SEARCH_SIDE, "costs", "must be a small odd square");
    return costs;
}

nb::list bind_match_blocks(Given pixels, Given given_preference, Given given_main, Given given_other, Given given_down,
                           Given given_across, float pitch) {
    auto images = images_of<float>(pixels, 1);
    auto preference = input<float>(given_preference, "preference", ANY, ANY);
    auto [rows, columns] = preference.shape;
    require(rows >= images.shape[1] && columns >= images.shape[2], "preference", "is smaller than the images");
    require(columns % CORRELATION_MULTIPLE == 0, "preference", "needs a multiple of 16 columns");
    auto main_costs = costs_of(given_main), other_costs = costs_of(given_other);
    auto down = input<float>(given_down, "down", ANY, (images.shape[1] + 1) / 2);
    auto across = input<float>(given_across, "across", ANY, (images.shape[2] + 1) / 2);
    Results results;
    auto shifts = results.add<float>(pairs_in(images), down.shape[0] * across.shape[0], 2);
    return results.filled_by(
        [&] { match_blocks(images, preference, main_costs, other_costs, down, across, pitch, shifts); });
}

nb::list bind_best_corners(Given pixels, int cell, float edge_credit) {
    auto images = images_of<float>(pixels, PATCH_SIDE);
    require(cell >= 1, "cell", "must be positive");
    auto cells_along = [&](int axis) { return (images.shape[axis] / 2 - 3 + cell - 1) / cell; };
    Results results;
    auto centres = results.add<float>(images.shape[0], cells_along(1), cells_along(2), 2);
    return results.filled_by([&] { best_corners(images, cell, edge_credit, centres); });
}

nb::list bind_crop_templates(Given pixels, Given given_centres, float pitch) {
    return by_pixel_type(pixels, [&](auto pixel) {
        auto images = images_of<decltype(pixel)>(pixels, 1);
        auto centres = input<float>(given_centres, "centres", images.shape[0], ANY, 2);
        Results results;
        auto templates = results.add<float>(images.shape[0], centres.shape[1], TEMPLATE_SIDE, TEMPLATE_SIDE);
        return results.filled_by([&] { crop_templates(images, centres, pitch, templates); });
    });
}

nb::list bind_template_texture(Given given) {
    auto templates = input<float>(given, "templates", ANY, TEMPLATE_SIDE, TEMPLATE_SIDE);
    Results results;
    auto energy = results.add<float>(templates.shape[0]);
    auto cornerness = results.add<float>(templates.shape[0]);
    return results.filled_by([&] { template_texture(templates, energy, cornerness); });
}

nb::list bind_best_points(Given given_points, Given ideal, Given priority, Given weight, Given given_slots,
                          Given given_homographies, Numbers<Preference> preference, Index count) {
    auto points = input<float>(given_points, "points", ANY, ANY, 2);
    const Index keyframes = points.shape[0], cells = points.shape[1];
    PointTable table{
        points,
        input<float>(ideal, "ideal", keyframes, cells, 2),
        input<float>(priority, "priority", keyframes, cells),
        input<float>(weight, "weight", keyframes, cells),
    };
    auto slots = input<Index>(given_slots, "slots", ANY, ANY);
    require_indices(slots, keyframes, "slots");
    auto [frames, references] = slots.shape;
    auto homographies = input<float>(given_homographies, "homographies", frames, references, 3, 3);
    require(count >= 0 && count <= cells, "count", "is out of range");
    Results results;
    Chosen out{
        results.add<Index>(frames, references, count),
        results.add<float>(frames, references, count, 2),
        results.add<float>(frames, references, count),
    };
    return results.filled_by(
        [&] { best_points(table, slots, homographies, settings_of<Preference>(preference), out); });
}

nb::list bind_track(Given pixels, Given given_table, Given given_rows, Given given_points, Given given_homographies,
                    float pitch, Numbers<Tracking> numbers) {
    return by_pixel_type(pixels, [&](auto pixel) {
        auto images = images_of<decltype(pixel)>(pixels, 1);
        auto table = input<float>(given_table, "table", ANY, TEMPLATE_SIDE, TEMPLATE_SIDE);
        auto rows = input<Index>(given_rows, "rows", images.shape[0], ANY, ANY);
        require_indices(rows, table.shape[0], "rows");
        auto [frames, references, count] = rows.shape;
        auto points = input<float>(given_points, "points", frames, references, count, 2);
        auto homographies = input<float>(given_homographies, "homographies", frames, references, 3, 3);
        Tracking settings = tracking_of(numbers);
        Results results;
        Tracks tracks = add_tracks(results, frames, references, count);
        return results.filled_by([&] { track(images, table, rows, points, homographies, pitch, settings, tracks); });
    });
}

nb::list bind_follow_blocks(Given pixels, Given given_typical, Given given_centres, Given given_shifts, float pitch,
                            Numbers<Tracking> numbers, Numbers<Freezing> limits) {
    auto images = images_of<float>(pixels, TEMPLATE_SIDE);
    auto typical = input<float>(given_typical, "typical", images.shape[0]);
    auto centres = input<float>(given_centres, "centres", ANY, 2);
    auto shifts = input<float>(given_shifts, "shifts", pairs_in(images), centres.shape[0], 2);
    Tracking settings = tracking_of(numbers);
    Freezing freezing = settings_of<Freezing>(limits);
    Results results;
    Tracks tracks = add_tracks(results, shifts.shape[0], shifts.shape[1]);
    auto weight = results.add<float>(shifts.shape[0], shifts.shape[1]);
    return results.filled_by(
        [&] { follow_blocks(images, typical, centres, shifts, pitch, settings, freezing, tracks, weight); });
}

nb::list bind_sample(Given pixels, Given given_points, Given given_homographies, float pitch) {
    return by_pixel_type(pixels, [&](auto pixel) {
        auto images = images_of<decltype(pixel)>(pixels, 1);
        const Index frames = images.shape[0];
        auto points = input<float>(given_points, "points", ANY, ANY, 2);
        require(points.shape[0] == frames || points.shape[0] == 1, "points", "need one set, or one for each image");
        auto homographies = input<float>(given_homographies, "homographies", frames, ANY, 3, 3);
        Results results;
        auto values = results.add<float>(frames, homographies.shape[1], points.shape[1]);
        return results.filled_by([&] { sample(images, points, homographies, pitch, values); });
    });
}

nb::list bind_dominant_similarities(Given given_source, Given given_target, Given given_weight, Given given_order,
                                    Given given_draws, int layers, float tolerance, float max_zoom) {
    auto source = input<float>(given_source, "source", ANY, ANY, 2);
    const Index pairs = source.shape[0], count = source.shape[1];
    auto target = input<float>(given_target, "target", pairs, count, 2);
    auto weight = input<float>(given_weight, "weight", pairs, count);
    auto order = input<Index>(given_order, "order", count);
    require_indices(order, count, "order");
    auto draws = input<float>(given_draws, "draws", 2, ANY);
    require(count > 0 && draws.shape[1] > 0 && layers > 0, "matches, draws and layers", "must not be empty");
    Results results;
    auto similarities = results.add<float>(pairs, layers, 3, 3);
    auto unexplained = results.add<float>(pairs, layers, count);
    return results.filled_by([&] {
        dominant_similarities(source, target, weight, order, draws, tolerance, max_zoom, similarities, unexplained);
    });
}

nb::list bind_fit(GivenLinks given, Given given_homographies, std::vector<float> widths, Given damping, Given is_free) {
    Links links = links_of(given);
    auto [frames, references, count] = links.mask.shape;
    auto homographies = input<float>(given_homographies, "homographies", frames, references, 3, 3);
    require(!widths.empty(), "widths", "must not be empty");
    Fitting settings{
        {widths.data(), {Index(widths.size())}},
        input<float>(damping, "damping", 8, 8),
        input<bool>(is_free, "is_free", 8),
    };
    Results results;
    Solution solution{
        results.add<float>(frames, references, 3, 3),
        results.add<float>(frames, 8, 8),
        results.add<float>(frames, references, count),
    };
    return results.filled_by([&] { fit(links, homographies, settings, solution); });
}

nb::list bind_assess(GivenLinks given, Given given_prior, std::tuple<Given, Given, Given> solved, Given given_groups,
                     std::vector<float> given_pitches, Given given_leverage, Numbers<Judging> numbers) {
    Links links = links_of(given);
    auto [frames, references, count] = links.mask.shape;
    auto prior = input<float>(given_prior, "prior_weight", frames, references, count);
    Solved solution{
        input<float>(std::get<0>(solved), "homographies", frames, references, 3, 3),
        input<float>(std::get<1>(solved), "covariance", frames, 8, 8),
        input<float>(std::get<2>(solved), "deviations", frames, references, count),
    };
    Input<float, 1> pitches{given_pitches.data(), {Index(given_pitches.size())}};
    auto groups = input<Index>(given_groups, "groups", count);
    require_indices(groups, pitches.shape[0], "groups");
    auto leverage = input<float>(given_leverage, "leverage", 8, 8);
    Judging judging = settings_of<Judging>(numbers);
    Results results;
    Assessment out{
        results.add<float>(frames, references, pitches.shape[0], 4),
        results.add<float>(frames),
        results.add<float>(frames),
        results.add<float>(frames),
        results.add<bool>(frames),
    };
    return results.filled_by([&] { assess(links, prior, solution, groups, pitches, leverage, judging, out); });
}

nb::list bind_weigh_layers(Given pixels, GivenLinks given, Given given_homographies, Given given_deviations,
                           std::tuple<Given, Given, float, float, float, float, int, int> given_grid,
                           Numbers<Judging> judging, Numbers<Layering> layering) {
    return by_pixel_type(pixels, [&](auto pixel) {
        auto images = images_of<decltype(pixel)>(pixels, 1);
        Links flow = links_of(given);
        const Index pairs = pairs_in(images), count = flow.mask.shape[2];
        require(flow.mask.shape[0] == pairs && flow.mask.shape[1] == 1, "flow", "has the wrong shape");
        auto homographies = input<float>(given_homographies, "homographies", pairs, ANY, 3, 3);
        const Index layers = homographies.shape[1];
        auto deviations = input<float>(given_deviations, "deviations", pairs, layers, count);
        auto& [points, shares, pitch, left, top, side, rows, columns] = given_grid;
        require_size(columns, rows, 1, "cells");
        Grid grid{
            input<float>(points, "pixels", ANY, 2),
            input<float>(shares, "edge_shares", count, 2),
            pitch,
            left,
            top,
            side,
            rows,
            columns,
        };
        Results results;
        Layers out{
            results.add<float>(pairs, layers),
            results.add<float>(pairs, layers),
            results.add<bool>(pairs, layers, count),
            results.add<bool>(pairs, 2, layers + 1, rows * columns),
        };
        return results.filled_by([&] {
            weigh_layers(images, flow, homographies, deviations, grid, settings_of<Judging>(judging),
                         settings_of<Layering>(layering), out);
        });
    });
}

nb::list bind_fit_parallax(GivenLinks given_flow, Given given_homographies, std::array<Given, 4> given_mesh,
                           Numbers<Smoothing> settings) {
    Links flow = links_of(given_flow);
    const Index frames = flow.mask.shape[0];
    auto homographies = input<float>(given_homographies, "homographies", frames, 1, 3, 3);
    auto rows = input<float>(given_mesh[0], "rows", ANY, ANY);
    auto columns = input<float>(given_mesh[1], "columns", ANY, ANY);
    require(flow.mask.shape[1] == 1 && flow.mask.shape[2] == rows.shape[0] * columns.shape[0], "flow",
            "does not fit the grid");
    auto down = input<float>(given_mesh[2], "down", ANY, rows.shape[1], rows.shape[0]);
    auto across = input<float>(given_mesh[3], "across", down.shape[0], columns.shape[1], columns.shape[0]);
    Results results;
    auto out = results.add<float>(frames, 2, rows.shape[1], columns.shape[1]);
    return results.filled_by([&] {
        fit_parallax(flow, homographies, {rows, columns, down, across}, settings_of<Smoothing>(settings), out);
    });
}

// It fills `given_out`, whose layout is the caller's choice, and gives the coverage.
nb::list bind_warp(Given pixels, Given given_rays, Numbers<Fade> fade, Writable given_out) {
    return by_pixel_type(pixels, [&](auto pixel) {
        auto frames = frames_of<const decltype(pixel)>(pixels, "frames");
        auto out = frames_of<decltype(pixel)>(given_out, "out");
        require(out.count == frames.count && out.channels == frames.channels, "out", "has the wrong shape");
        auto rays = input<float>(given_rays, "rays", frames.count, 3, ANY, ANY);
        require_size(rays.shape[3], rays.shape[2], 1, "rays");
        Results results;
        auto coverage = results.add<Byte>(frames.count, out.first.height, out.first.width);
        return results.filled_by([&] { warp(frames, rays, settings_of<Fade>(fade), out, coverage); });
    });
}

nb::list bind_fill_uncovered(Writable pixels, Given given_coverage, Given given_picks, Given given_usable,
                             Given given_patches) {
    return by_pixel_type(pixels, [&](auto pixel) {
        auto frames = frames_of<decltype(pixel)>(pixels, "frames");
        auto coverage = input<Byte>(given_coverage, "coverage", ANY, ANY, frames.first.height, frames.first.width);
        require(coverage.shape[0] * coverage.shape[1] == frames.count, "coverage", "has the wrong shape");
        auto picks = input<Index>(given_picks, "picks", ANY);
        require_indices(picks, coverage.shape[1], "picks");
        auto usable = input<bool>(given_usable, "usable", coverage.shape[0], picks.shape[0]);
        auto patches =
            input<float>(given_patches, "patches", ANY, frames.channels + 1, frames.first.height, frames.first.width);
        require(patches.shape[0] == 0 || patches.shape[0] == coverage.shape[0], "patches", "has the wrong shape");
        return Results().filled_by([&] { fill_uncovered(frames, coverage, picks, usable, patches); });
    });
}

nb::list bind_warp_over(Given pixels, Given given_rays, Numbers<Fade> fade, Given given_gains, Given given_clear,
                        Writable given_out) {
    auto frames = frames_of<const Byte>(pixels, "frames");
    auto out = frames_of<Byte>(given_out, "out");
    require(out.count == frames.count && out.channels == frames.channels, "out", "has the wrong shape");
    auto rays = input<float>(given_rays, "rays", frames.count, 3, ANY, ANY);
    require_size(rays.shape[3], rays.shape[2], 1, "rays");
    auto gains = input<float>(given_gains, "gains", frames.count, frames.channels);
    auto clear = input<Byte>(given_clear, "clear", ANY, frames.first.height, frames.first.width);
    return Results().filled_by([&] { warp_over(frames, rays, settings_of<Fade>(fade), gains, clear, out); });
}

nb::list bind_remap(Given pixels, Given given_x, Given given_y, Given given_which) {
    return by_pixel_type(pixels, [&](auto pixel) {
        auto images = frames_of<const decltype(pixel)>(pixels, "images");
        auto x = input<float>(given_x, "x", ANY, ANY), y = input<float>(given_y, "y", x.shape[0], x.shape[1]);
        auto which = input<Index>(given_which, "which", x.shape[0]);
        require_indices(which, images.count, "which");
        Results results;
        auto out = results.add<float>(x.shape[0], images.channels, x.shape[1]);
        return results.filled_by([&] { remap(images, x, y, which, out); });
    });
}

nb::list bind_window(Given pixels, int radius, int statistic) {
    return by_pixel_type(pixels, [&](auto pixel) {
        auto images = images_of<decltype(pixel)>(pixels, 1);
        require(radius >= 1 && radius <= MAX_IMAGE_SIDE / 2, "radius", "is out of range");
        Results results;
        auto out = results.add<decltype(pixel)>(images.shape[0], images.shape[1], images.shape[2]);
        return results.filled_by([&] { window(images, radius, Statistic(statistic), out); });
    });
}

nb::list bind_square_sums(Given pixels, float scale) {
    auto images = images_of<float>(pixels, 0);
    Results results;
    auto out = results.add<float>(images.shape[0], images.shape[1] / 2, images.shape[2] / 2);
    return results.filled_by([&] { square_sums(images, scale, out); });
}

nb::list bind_stretch(Given pixels, std::array<Index, 2> shape, bool between_corners) {
    auto images = images_of<float>(pixels, 1);
    require_size(shape[1], shape[0], 1, "results");
    Results results;
    auto out = results.add<float>(images.shape[0], shape[0], shape[1]);
    return results.filled_by([&] { stretch(images, between_corners, out); });
}

nb::list bind_agreement(Given given_views, Given given_votes, float noise, float own_vote) {
    auto views = input<float>(given_views, "views", ANY, ANY, 3, ANY, ANY);
    auto [tiles, count, channels, height, width] = views.shape;
    auto votes = input<float>(given_votes, "votes", tiles, count, height / 2, width / 2);
    Results results;
    auto out = results.add<float>(tiles, count, height / 2, width / 2);
    return results.filled_by([&] { agreement(views, votes, noise, own_vote, out); });
}

nb::list bind_within_edges(Given given_values, Given given_colours, std::vector<int> strides, float tolerance) {
    auto values = images_of<float>(given_values, 1);
    auto [count, height, width] = values.shape;
    auto colours = input<float>(given_colours, "colours", count, 3, height, width);
    for (int stride : strides) require(stride >= 1, "strides", "must be positive");
    Results results;
    auto out = results.add<float>(count, height, width);
    return results.filled_by([&] { within_edges(values, colours, strides, tolerance, out); });
}

nb::list bind_edge_products(Given pixels, Given given_pairs, float weakest) {
    auto images = input<float>(pixels, "images", ANY, ANY, ANY, ANY);
    auto [kinds, count, height, width] = images.shape;
    require_size(width, height, 2, "images");
    auto pairs = input<Index>(given_pairs, "pairs", ANY, 2);
    require_indices(pairs, kinds, "pairs");
    Results results;
    auto out = results.add<float>(pairs.shape[0], count, height / 2, width / 2);
    return results.filled_by([&] { edge_products(images, pairs, weakest, out); });
}

nb::list bind_refine_flow(Given given_first, Given given_second, Given given_centres, Given given_flow,
                          Numbers<Tracking> numbers, float start_error) {
    auto first = images_of<float>(given_first, TEMPLATE_SIDE);
    auto second = input<float>(given_second, "second", first.shape[0], first.shape[1], first.shape[2]);
    auto centres = input<float>(given_centres, "centres", ANY, 2);
    auto flow = input<float>(given_flow, "flow", first.shape[0], 2, centres.shape[0]);
    Tracking settings = tracking_of(numbers);
    Results results;
    auto out = results.add<float>(first.shape[0], 2, centres.shape[0]);
    return results.filled_by([&] { refine_flow(first, second, centres, flow, settings, start_error, out); });
}

nb::list bind_mix_planes(Given given_luma, Given given_chroma, Given given_matrices) {
    auto luma = images_of<Byte>(given_luma, 1);
    auto [count, height, width] = luma.shape;
    auto chroma = input<Byte>(given_chroma, "chroma", count, 2, ANY, ANY);
    const int step = chroma.shape[2] < height || chroma.shape[3] < width ? 2 : 1;
    input<Byte>(given_chroma, "chroma", count, 2, (height + step - 1) / step, (width + step - 1) / step);
    auto matrices = input<float>(given_matrices, "matrices", count, ANY, 4);
    Results results;
    auto out = results.add<Byte>(count, matrices.shape[1], height, width);
    return results.filled_by([&] { mix_planes(luma, chroma, matrices, out); });
}

nb::list bind_texture_match(Given given_first, Given given_second, std::array<float, 3> weights, float dark) {
    auto first = input<float>(given_first, "first", ANY, 3, ANY, ANY);
    auto [count, channels, height, width] = first.shape;
    require_size(width, height, 2, "images");
    auto second = input<float>(given_second, "second", count, 3, height, width);
    Results results;
    auto out = results.add<float>(3, count, height / 2, width / 2);
    return results.filled_by([&] { texture_match(first, second, weights, dark, out); });
}

// Whether the processor has AVX2 and FMA, and the system saves their registers.
bool can_run_avx2() {
#if defined(__x86_64__)
    unsigned a, b, c, d;
    constexpr unsigned needed = bit_OSXSAVE | bit_AVX | bit_FMA, saved_registers = 0b110;
    if (!__get_cpuid(1, &a, &b, &c, &d) || (c & needed) != needed) return false;
    __asm__("xgetbv" : "=a"(a), "=d"(d) : "c"(0));
    return (a & saved_registers) == saved_registers && __get_cpuid_count(7, 0, &a, &b, &c, &d) && (b & bit_AVX2);
#else
    return false;
#endif
}

}  // namespace

#define DEFINE_MODULE(name, variable) NB_MODULE(name, variable)  // which expands the name first

DEFINE_MODULE(MODULE_NAME, module) {
    module.attr("INTERFACE") = 3;  // see `runtime/machine.py`
    module.def("can_run_avx2", can_run_avx2);
    module.def("grey", bind_grey);
    module.def("pyramid", bind_pyramid);
    module.def("even_contrast", bind_even_contrast);
    module.def("match_blocks", bind_match_blocks);
    module.def("best_corners", bind_best_corners);
    module.def("crop_templates", bind_crop_templates);
    module.def("template_texture", bind_template_texture);
    module.def("best_points", bind_best_points);
    module.def("track", bind_track);
    module.def("follow_blocks", bind_follow_blocks);
    module.def("sample", bind_sample);
    module.def("dominant_similarities", bind_dominant_similarities);
    module.def("fit", bind_fit);
    module.def("assess", bind_assess);
    module.def("weigh_layers", bind_weigh_layers);
    module.def("fit_parallax", bind_fit_parallax);
    module.def("warp", bind_warp);
    module.def("fill_uncovered", bind_fill_uncovered);
    module.def("warp_over", bind_warp_over);
    module.def("remap", bind_remap);
    module.def("window", bind_window);
    module.def("square_sums", bind_square_sums);
    module.def("stretch", bind_stretch);
    module.def("edge_products", bind_edge_products);
    module.def("refine_flow", bind_refine_flow);
    module.def("mix_planes", bind_mix_planes);
    module.def("texture_match", bind_texture_match);
    module.def("agreement", bind_agreement);
    module.def("within_edges", bind_within_edges);
}
