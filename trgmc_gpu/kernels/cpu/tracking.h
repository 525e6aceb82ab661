// Choosing patches, and tracking them by Lucas-Kanade.
#pragma once

#include "images.h"
#include "links.h"
#include "structure.h"

struct Tracking {
    float iterations, max_step, edge_damping;
    float min_known, min_gain, max_mismatch, max_last_step;
    float pixel_noise, noise_area, noise_as_gradient, model_error;
};

struct Tracks {
    Tensor<float, 'B', 'P', 'N', 2> target;
    Tensor<float, 'B', 'P', 'N', 4> sqrt_information;
    Tensor<bool, 'B', 'P', 'N'> tested, found;

    Tracks(Index frames, Index references, Index count)
        : target(frames, references, count, 2),
          sqrt_information(frames, references, count, 4),
          tested(frames, references, count),
          found(frames, references, count) {}

    auto fields() { return std::tie(target, sqrt_information, tested, found); }
};

constexpr int MAX_ITERATIONS = 1000;
constexpr float HALF_SPAN = (PATCH_SIDE - 1) / 2.0f;
constexpr float TINY = 1e-3f;  // keeps a flat patch from dividing by zero

// Each `read_` function calls `take(y, row)` for the rows of the patch around one lane of `at`, which is in pixels.

template <class Pixel>
void read_any(const Plane<Pixel>& image, const Projected& at, int lane, auto take) {
    const Floats x = at.x[lane] + at.xx[lane] * (RAMP - HALF_SPAN), y = at.y[lane] + at.yx[lane] * (RAMP - HALF_SPAN);
    for (int row = 0; row < PATCH_SIDE; ++row) {
        take(row, read_inside(image, x + at.xy[lane] * (row - HALF_SPAN), y + at.yy[lane] * (row - HALF_SPAN)));
    }
}

// The rows lie whole in memory, and share their weights.
template <class Pixel>
INLINE void read_upright(const Pixel* row, Index stride, float right, float down, auto take) {
    Floats upper = between(load_levels(row), load_levels(row + 1), right);
#pragma GCC unroll 8
    for (int y = 0; y < PATCH_SIDE; ++y) {
        row += stride;
        const Floats lower = between(load_levels(row), load_levels(row + 1), right);
        take(y, between(upper, lower, down));
        upper = lower;
    }
}

// Each sample lies from 0 to 2 pixels right of and below its own pixel of an upright square. An unknown pixel may
// spoil samples that it does not touch.
template <class Pixel>
INLINE void read_nearly_upright(const Pixel* row, Index stride, float right, float down, const Projected& at, int lane,
                                auto take) {
    using Ramps = std::array<Floats, 3>;  // a pixel, and the changes to the next two
    auto ramps = [](Floats first, Floats second, Floats third) { return Ramps{first, second - first, third - second}; };
    auto along = [](const Ramps& of, Floats place) {
        const Floats near = smaller(place, all(1));
        return of[0] + near * of[1] + (place - near) * of[2];
    };
    auto next = [&]() ALWAYS_INLINE {
        const Pixel* own = std::exchange(row, row + stride);
        return ramps(load_levels(own), load_levels(own + 1), load_levels(own + 2));
    };
    const float by_row_x = at.xy[lane], by_row_y = at.yy[lane] - 1;
    Floats x = right + (at.xx[lane] - 1) * (RAMP - HALF_SPAN) - by_row_x * HALF_SPAN;
    Floats y = down + at.yx[lane] * (RAMP - HALF_SPAN) - by_row_y * HALF_SPAN;
    Ramps upper = next(), middle = next();
#pragma GCC unroll 8
    for (int line = 0; line < PATCH_SIDE; ++line, x += by_row_x, y += by_row_y) {
        const Ramps lower = next();
        take(line, along(ramps(along(upper, x), along(middle, x), along(lower, x)), y));
        upper = middle, middle = lower;
    }
}

struct Comparison {
    Floats known;  // the share of the pixels
    Floats gain;
    Floats strong_step, weak_step;
    Floats residual;  // its energy once the gain is taken out, over the template's
};

template <class Pixel>
INLINE Comparison compare(const Plane<Pixel>& image, const Projected& at, const Structure& own, float damping) {
    enum { ALONE, BY_X, BY_Y, BY_VALUES, BY_ITSELF, SUMS };
    Patch columns[SUMS];  // each difference's column sums
    float counts[LANES];
    // How far the samples stray from an upright square, and the first pixel that they may touch.
    const Floats stray_x = (absolute(at.xx - 1) + absolute(at.xy)) * HALF_SPAN;
    const Floats stray_y = (absolute(at.yx) + absolute(at.yy - 1)) * HALF_SPAN;
    const Floats x = at.x - HALF_SPAN, y = at.y - HALF_SPAN, stray = stray_x + stray_y;
    const Floats room = float(PATCH_SIDE) + or_zero(stray != 0, all(1));
    const Ints is_plain = (x >= stray_x) & (x - stray_x < float(image.width) - room) & (stray_x <= 0.5f) &
                          (y >= stray_y) & (y - stray_y < float(image.height) - room) & (stray_y <= 0.5f);
    const Ints left = truncated(or_zero(is_plain, x - stray_x)), top = truncated(or_zero(is_plain, y - stray_y));
    const Floats right = x - to_floats(left), down = y - to_floats(top);
    for (int lane = 0; lane < LANES; ++lane) {
        const Terms& terms = own.terms[lane];
        Floats totals[SUMS] = {};
        auto add = [&](int row, Floats difference) ALWAYS_INLINE {
            const Floats factors[] = {all(1), terms.dx[row], terms.dy[row], terms.values[row], difference};
            for (int n = 0; n < SUMS; ++n) totals[n] += factors[n] * difference;
        };
        auto take = [&](int row, Floats values) ALWAYS_INLINE { add(row, values - terms.pixels[row]); };
        const Pixel* corner = &image.at(left[lane], top[lane]);
        if (is_plain[lane] && stray[lane] == 0) {
            read_upright(corner, image.y_stride, right[lane], down[lane], take);
        } else if (is_plain[lane]) {
            read_nearly_upright(corner, image.y_stride, right[lane], down[lane], at, lane, take);
        }
        counts[lane] = PATCH_AREA;
        if (!is_plain[lane] || !are_all(is_known(totals[ALONE]))) {
            Patch difference;
            read_any(image, at, lane, [&](int row, Floats values) { difference[row] = values - terms.pixels[row]; });
            counts[lane] = centre(difference);
            std::fill_n(totals, SUMS, Floats{});
            for (int row = 0; row < PATCH_SIDE; ++row) add(row, difference[row]);
        }
        for (int n = 0; n < SUMS; ++n) columns[n][lane] = totals[n];
    }
    const Floats bias = sums(columns[ALONE]), per_energy = 1 / own.energy;
    const Floats extra_gain = (sums(columns[BY_VALUES]) - bias * own.mean) * per_energy;
    const Floats per_gain = 1 / larger(1 + extra_gain, all(TINY));
    Floats pull_x = ((sums(columns[BY_X]) - bias * own.mean_x) * per_energy / 2 - own.gain_x * extra_gain) * per_gain;
    Floats pull_y = ((sums(columns[BY_Y]) - bias * own.mean_y) * per_energy / 2 - own.gain_y * extra_gain) * per_gain;
    const Floats difference_energy = (sums(columns[BY_ITSELF]) - bias * bias / float(PATCH_AREA)) * per_energy;
    return {
        load(counts) / float(PATCH_AREA),
        1 + extra_gain,
        (own.cos * pull_x + own.sin * pull_y) / (own.strong + TINY),
        (own.cos * pull_y - own.sin * pull_x) / (own.weak + damping * own.strong + TINY),
        (difference_energy - extra_gain * extra_gain) * per_gain * per_gain,
    };
}

// Templates lie scattered in a large table, so the processor cannot foresee which come next.
INLINE void prefetch(Array<float, 2> rimmed) {
    constexpr int CACHE_LINE = 64 / sizeof(float);
    for (int pixel = 0; pixel < TEMPLATE_SIDE * TEMPLATE_SIDE; pixel += CACHE_LINE)
        __builtin_prefetch(rimmed.data + pixel);
}

struct Tracked {
    Points target;
    Floats sqrt_information[4];
    Ints tested, found;

    INLINE void write(const Tracks& tracks, Index first, int count) const {
        store(tracks.target.data + 2 * first, 2, count, target.x);
        store(tracks.target.data + 2 * first + 1, 2, count, target.y);
        for (int entry = 0; entry < 4; ++entry) {
            store(tracks.sqrt_information.data + 4 * first + entry, 4, count,
                  or_zero(tested, finite_or_zero(sqrt_information[entry])));
        }
        for (int lane = 0; lane < count; ++lane) {
            tracks.tested.data[first + lane] = tested[lane];
            tracks.found.data[first + lane] = found[lane];
        }
    }
};

template <class Pixel>
Tracked track_eight(Array<Pixel, 2> pixels, const Structure& own, Projected at, float pitch, const Tracking& settings) {
    const Plane<Pixel> image = plane_of(pixels);
    const float middle_x = float(image.width - 1) / 2, middle_y = float(image.height - 1) / 2;
    at.x = at.x / pitch + middle_x;
    at.y = at.y / pitch + middle_y;
    Floats strong_x = at.xx * own.cos + at.xy * own.sin, strong_y = at.yx * own.cos + at.yy * own.sin;
    Floats weak_x = at.xy * own.cos - at.xx * own.sin, weak_y = at.yy * own.cos - at.yx * own.sin;

    require(settings.iterations >= 1 && settings.iterations <= MAX_ITERATIONS, "iterations are out of range");
    Comparison last{};
    for (int iteration = 0; iteration < settings.iterations; ++iteration) {
        last = compare(image, at, own, settings.edge_damping);
        Floats strong = clamped(finite_or_zero(last.strong_step), -settings.max_step, settings.max_step);
        Floats weak = clamped(finite_or_zero(last.weak_step), -settings.max_step, settings.max_step);
        at.x -= strong * strong_x + weak * weak_x;
        at.y -= strong * strong_y + weak * weak_y;
    }

    Floats explained = own.strong * last.strong_step * last.strong_step + own.weak * last.weak_step * last.weak_step;
    Floats mismatch = larger(all(0), last.residual - explained) / larger(last.known, all(settings.min_known));
    Floats noise = PATCH_AREA * settings.pixel_noise * settings.pixel_noise / own.energy;
    Ints tested = (last.known >= settings.min_known) & (noise < 1);
    Ints has_settled = explained < own.strong * (settings.max_last_step * settings.max_last_step);
    Ints is_alike = (mismatch < settings.max_mismatch) & (last.gain > settings.min_gain);

    auto precision = [&](Floats gradient_energy) {
        Floats signal = larger(gradient_energy - settings.noise_as_gradient * mismatch, all(1e-4f));
        Floats variance = (mismatch + noise) / signal * (settings.noise_area / PATCH_AREA);
        return 1 / (pitch * length(strong_x, strong_y) * root(variance + settings.model_error * settings.model_error));
    };
    Floats along = precision(own.strong), across = precision(own.weak);
    return {
        {(at.x - middle_x) * pitch, (at.y - middle_y) * pitch},
        {along * strong_x, along * strong_y, -across * strong_y, across * strong_x},
        tested,
        tested & is_alike & has_settled,
    };
}

// The template nearest to `centre` that lies wholly within the image.
INLINE Template template_within(Array<float, 2> image, Array<float, 1> centre, float pitch) {
    auto corner = [&](int axis) {
        const Index side = image.shape[1 - axis];
        return std::clamp<Index>(template_corner(centre[axis], pitch, side), 0, side - TEMPLATE_SIDE);
    };
    return {&image[corner(1)][corner(0)], image.shape[1]};
}

template <int... Axes>
using Templates = Tensor<float, Axes..., TEMPLATE_SIDE, TEMPLATE_SIDE>;

template <class Pixel>
Templates<'B', 'N'> crop_templates(Tensor<Pixel, 'B', 'h', 'w'> images, Tensor<float, 'B', 'N', 2> centres,
                                   float pitch) {
    auto [count, height, width] = images.shape;
    Templates<'B', 'N'> templates(count, centres.shape[1], TEMPLATE_SIDE, TEMPLATE_SIDE);
    for (Index frame = 0; frame < count; ++frame) {
        for (Index point = 0; point < centres.shape[1]; ++point) {
            Index left = template_corner(centres[frame][point][0], pitch, width);
            Index top = template_corner(centres[frame][point][1], pitch, height);
            Array<float, 2> out = templates[frame][point];
            bool is_inside = left >= 0 && left + TEMPLATE_SIDE <= width && top >= 0 && top + TEMPLATE_SIDE <= height;
            for (Index y = 0; y < TEMPLATE_SIDE; ++y) {
                if (is_inside) {
                    const Pixel* row = &images[frame][top + y][left];
                    for (int x : {0, TEMPLATE_SIDE - LANES}) store(&out[y][x], load_levels(row + x));
                    continue;
                }
                for (Index x = 0; x < TEMPLATE_SIDE; ++x) {
                    bool is_seen = left + x >= 0 && left + x < width && top + y >= 0 && top + y < height;
                    out[y][x] = is_seen ? grey_level(images[frame][top + y][left + x]) : UNKNOWN;
                }
            }
        }
    }
    return templates;
}

struct Texture {
    Tensor<float, 'N'> energy, cornerness;

    auto fields() { return std::tie(energy, cornerness); }
};

Texture template_texture(Templates<'N'> templates) {
    const Index count = templates.shape[0];
    Tensor<float, 'N'> energy(count), cornerness(count);
    for (Index start = 0; start < count; start += LANES) {
        auto find = [&](Index number) { return Template{templates[number].data, TEMPLATE_SIDE}; };
        const Structure own(eight_templates(start, count, find));
        const int lanes = lanes_left(start, count);
        store(&energy[start], 1, lanes, or_zero(own.known == float(PATCH_AREA), own.energy / float(PATCH_AREA)));
        store(&cornerness[start], 1, lanes, own.weak);
    }
    return {energy, cornerness};
}

template <class Pixel>
Tracks track_through(const Lens& lens, Array<Pixel, 3> images, Array<float, 3> table, Array<Index, 3> rows,
                     Array<float, 4> points, Array<float, 4> homographies, float pitch, const Tracking& settings) {
    const Index per_homography = rows.shape[2], count = rows.shape[1] * per_homography;
    Tracks tracks(images.shape[0], rows.shape[1], per_homography);
    for (Index frame = 0; frame < images.shape[0]; ++frame) {
        for (Index start = 0; start < count; start += LANES) {
            const int lanes = lanes_left(start, count);
            for (Index point = start + LANES; point < std::min(start + 2 * LANES, count); ++point) {
                prefetch(table[rows[frame].data[point]]);
            }
            const Structure own(eight_templates(start, count, [&](Index point) {
                return Template{table[rows[frame].data[point]].data, TEMPLATE_SIDE};
            }));
            Floats matrix[9] = {};
            for (Index which = start / per_homography; which * per_homography < start + lanes; ++which) {
                const Ints is_under = RAMP >= float(which * per_homography - start);
                for (int n = 0; n < 9; ++n)
                    matrix[n] = choose(is_under, all(homographies[frame][which].data[n]), matrix[n]);
            }
            const Projected at = lens.transfer(matrix, load_points(points[frame].data + 2 * start, lanes));
            track_eight(images[frame], own, at, pitch, settings).write(tracks, frame * count + start, lanes);
        }
    }
    return tracks;
}

template <class Pixel>
Tracks track(Tensor<Pixel, 'B', 'h', 'w'> images, Templates<'K'> table, Tensor<Index, 'B', 'P', 'N'> rows,
             Tensor<float, 'B', 'P', 'N', 2> points, Tensor<float, 'B', 'P', 3, 3> homographies, float pitch,
             const Tracking& settings) {
    require_indices(rows, table.shape[0]);
    return track_through(Lens(), images, table, rows, points, homographies, pitch, settings);
}

struct Freezing {
    float still, contrast, min_weight;
};

constexpr Slopes UPRIGHT = {{1, 1, 1, 1, 1, 1, 1, 1}, {}, {}, {1, 1, 1, 1, 1, 1, 1, 1}};

Links follow_blocks(const Contrast& before, const Contrast& after, Array<float, 2> centres, Array<float, 2> shifts,
                    float pitch, const Tracking& settings, Freezing freezing) {
    const Index count = centres.shape[0];
    const Tracks tracks(1, 1, count);
    Tensor<float, 1, 1, 'N'> weight(1, 1, count);
    for (Index start = 0; start < count; start += LANES) {
        const int lanes = lanes_left(start, count);
        const Structure own(eight_templates(
            start, count, [&](Index block) { return template_within(before.image, centres[block], pitch); }));
        const Points source = load_points(centres[start].data, lanes), shift = load_points(shifts[start].data, lanes);
        const Projected at{{source.x + shift.x, source.y + shift.y}, UPRIGHT};
        const Tracked tracked = track_eight<float>(after.image, own, at, pitch, settings);
        tracked.write(tracks, start, lanes);

        Ints is_still = length(tracked.target.x - source.x, tracked.target.y - source.y) < freezing.still * pitch;
        Floats faintness = (1 / root(own.energy / float(PATCH_AREA)) - 1) * (freezing.contrast / before.typical);
        Floats if_still = larger(1 / (1 + faintness * faintness), all(freezing.min_weight));
        store(weight.data + start, 1, lanes, or_zero(tracked.found, choose(is_still, if_still, all(1))));
    }
    return {Array<float, 4>{centres.data, {1, 1, count, 2}}, tracks.target, tracks.sqrt_information, weight,
            tracks.tested};
}

Tensor<float, 'B', 2, 'N'> refine_flow(Tensor<float, 'B', 'h', 'w'> first, Tensor<float, 'B', 'h', 'w'> second,
                                       Tensor<float, 'N', 2> centres, Tensor<float, 'B', 2, 'N'> flow,
                                       const Tracking& settings, float start_error) {
    const Index count = centres.shape[0], height = first.shape[1], width = first.shape[2];
    require_sides(height, width, TEMPLATE_SIDE);
    Tensor<float, 'B', 2, 'N'> out(flow.shape[0], 2, count);
    const float per_x = float(width) / 2, per_y = float(height) / 2;
    for (Index pair = 0; pair < flow.shape[0]; ++pair) {
        for (Index start = 0; start < count; start += LANES) {
            const int lanes = lanes_left(start, count);
            const Structure own(eight_templates(
                start, count, [&](Index patch) { return template_within(first[pair], centres[patch], 1); }));
            const Floats right = load(&flow[pair][0][start], 1, lanes), down = load(&flow[pair][1][start], 1, lanes);
            const Points source = load_points(centres[start].data, lanes);
            const Projected at{{source.x + right * per_x, source.y + down * per_y}, UPRIGHT};
            const Tracked tracked = track_eight(second[pair], own, at, 1, settings);
            Points move{};
            for (int row : {0, 2}) {
                const Floats x = tracked.sqrt_information[row], y = tracked.sqrt_information[row + 1];
                const Floats along = x * (tracked.target.x - at.x) + y * (tracked.target.y - at.y);
                const Floats amount = along / (x * x + y * y + 1 / (start_error * start_error));
                move = {move.x + x * amount, move.y + y * amount};
            }
            store(&out[pair][0][start], 1, lanes, right + or_zero(tracked.found, finite_or_zero(move.x)) / per_x);
            store(&out[pair][1][start], 1, lanes, down + or_zero(tracked.found, finite_or_zero(move.y)) / per_y);
        }
    }
    return out;
}
