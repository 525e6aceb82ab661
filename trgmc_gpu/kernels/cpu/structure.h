// What templates' own pixels say, before they are looked for.
// A row of a patch fills the lanes; and what is one number for a patch is worked out for eight patches at once.
#pragma once

#include "lanes.h"

constexpr int PATCH_SIDE = LANES;
constexpr int TEMPLATE_SIDE = PATCH_SIDE + 2;  // with a rim for the gradients
constexpr int PATCH_AREA = PATCH_SIDE * PATCH_SIDE;
using Patch = std::array<Floats, PATCH_SIDE>;

// A template's top-left pixel, within its table or its image.
struct Template {
    const float* corner;
    Index row_stride;
};

// Takes the mean out of the pixels that are known and zeroes the others. Gives how many are known.
inline float centre(Patch& patch) {
    Floats total = {}, count = {};
    for (Floats row : patch) {
        total += or_zero(is_known(row), row);
        count += or_zero(is_known(row), all(1));
    }
    float known = sum(count), mean = sum(total) / std::max(known, 1.0f);
    for (Floats& row : patch) row = or_zero(is_known(row), row - mean);
    return known;
}

// A constant may be left in each. It is taken out of their sums, for eight patches at once.
struct Terms {
    Patch pixels;          // NaN where the pixel or its gradient is unknown
    Patch dx, dy, values;  // 0 there; the gradients are across two pixels
};

// Centres the terms on the pixels of which all are known, and gives how many those are.
inline float leave_out_unknown(Terms& terms) {
    for (int y = 0; y < PATCH_SIDE; ++y) {
        const Floats unknown = 0 * (terms.dx[y] + terms.dy[y] + terms.pixels[y]);
        terms.dx[y] += unknown;
        terms.dy[y] += unknown;
        terms.values[y] = terms.pixels[y] += unknown;
    }
    centre(terms.dx);
    centre(terms.dy);
    return centre(terms.values);
}

struct Structure {
    std::array<Terms, LANES> terms;
    Floats known;  // pixels
    Floats mean_x, mean_y, mean;
    Floats energy;
    Floats gain_x, gain_y;  // how much of each gradient a change of gain could explain
    Floats cos, sin;        // of the direction of strongest gradient
    Floats strong, weak;    // the gradient's energy in that direction and across it, over the patch's

    INLINE explicit Structure(const std::array<Template, LANES>& templates) {
        enum { X, Y, V, XX, XY, YY, XV, YV, VV, SUMS };
        Patch columns[SUMS];  // each patch's column sums
        float counts[LANES];
        for (int lane = 0; lane < LANES; ++lane) {
            Terms& own = terms[lane];
            const Index stride = templates[lane].row_stride;
            const float* row = templates[lane].corner + stride + 1;
            const float typical = row[LANES / 2 * (stride + 1)];  // without it, a faint patch would be lost in rounding
            Floats totals[SUMS] = {};
            auto add = [&](Floats dx, Floats dy, Floats value) ALWAYS_INLINE {
                const Floats each[] = {dx, dy, value, dx * dx, dx * dy, dy * dy, dx * value, dy * value, value * value};
                for (int n = 0; n < SUMS; ++n) totals[n] += each[n];
            };
            for (int y = 0; y < PATCH_SIDE; ++y, row += stride) {
                const Floats dx = load(row + 1) - load(row - 1), dy = load(row + stride) - load(row - stride);
                const Floats pixels = own.pixels[y] = load(row);
                add(own.dx[y] = dx, own.dy[y] = dy, own.values[y] = pixels - typical);
            }
            counts[lane] = PATCH_AREA;
            if (!are_all(is_known(totals[XX] + totals[YY] + totals[VV]))) {
                counts[lane] = leave_out_unknown(own);
                std::fill_n(totals, SUMS, Floats{});
                for (int y = 0; y < PATCH_SIDE; ++y) add(own.dx[y], own.dy[y], own.values[y]);
            }
            for (int n = 0; n < SUMS; ++n) columns[n][lane] = totals[n];
        }
        known = load(counts);
        const Floats x = sums(columns[X]), y = sums(columns[Y]), value = sums(columns[V]);
        mean_x = x / float(PATCH_AREA), mean_y = y / float(PATCH_AREA), mean = value / float(PATCH_AREA);
        energy = larger(sums(columns[VV]) - value * mean, all(1e-6f));
        gain_x = (sums(columns[XV]) - x * mean) / (2 * energy);
        gain_y = (sums(columns[YV]) - y * mean) / (2 * energy);
        Floats xx = (sums(columns[XX]) - x * mean_x) / (4 * energy) - gain_x * gain_x;
        Floats xy = (sums(columns[XY]) - x * mean_y) / (4 * energy) - gain_x * gain_y;
        Floats yy = (sums(columns[YY]) - y * mean_y) / (4 * energy) - gain_y * gain_y;

        Floats half_difference = (xx - yy) / 2, half_gap = length(half_difference, xy);
        strong = (xx + yy) / 2 + half_gap;
        weak = larger((xx + yy) / 2 - half_gap, all(0));
        // The eigenvector has two forms; this takes the one that does not cancel, turned to point rightwards.
        Floats longer = half_gap + absolute(half_difference) + 1e-15f, norm = length(longer, xy);
        cos = choose(xx >= yy, longer, absolute(xy)) / norm;
        sin = choose(xx >= yy, xy, choose(xy < 0, -longer, longer)) / norm;
    }
};

// The templates from `start` on. Lanes past the last repeat it.
template <class Find>
INLINE std::array<Template, LANES> eight_templates(Index start, Index count, Find find) {
    std::array<Template, LANES> templates;
    for (int lane = 0; lane < LANES; ++lane) templates[lane] = find(std::min(start + lane, count - 1));
    return templates;
}

// The first row or column of the template nearest to `centre`. It may lie outside, but by no more than a template.
INLINE Index template_corner(float centre, float pitch, Index side) {
    float rounded = std::floor(centre / pitch + float(side - TEMPLATE_SIDE + 1) / 2);
    return Index(clamped(rounded, -TEMPLATE_SIDE, float(side)));
}
