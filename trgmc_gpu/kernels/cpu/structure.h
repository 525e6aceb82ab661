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

INLINE Floats column_sums(const Patch& rows) {
    return ((rows[0] + rows[1]) + (rows[2] + rows[3])) + ((rows[4] + rows[5]) + (rows[6] + rows[7]));
}

INLINE Floats column_dots(const Patch& first, const Patch& second) {
    Floats even = {}, odd = {};
    for (int y = 0; y < PATCH_SIDE; y += 2) {
        even += first[y] * second[y];
        odd += first[y + 1] * second[y + 1];
    }
    return even + odd;
}

// Takes the mean out of the pixels that are known and zeroes the others. Gives how many are known.
INLINE float centre(Patch& patch) {
    if (float mean = sum(column_sums(patch)) / PATCH_AREA; mean == mean) {
        for (Floats& row : patch) row -= mean;
        return PATCH_AREA;
    }
    Floats total = {}, count = {};
    for (Floats row : patch) {
        total += or_zero(is_known(row), row);
        count += or_zero(is_known(row), all(1));
    }
    float known = sum(count), mean = sum(total) / std::max(known, 1.0f);
    for (Floats& row : patch) row = or_zero(is_known(row), row - mean);
    return known;
}

struct Terms {
    Patch pixels;          // NaN where the pixel or its gradient is unknown
    Patch dx, dy, values;  // centred
};

struct Structure {
    std::array<Terms, LANES> terms;
    Floats known;  // pixels
    Floats energy;
    Floats gain_x, gain_y;  // how much of each gradient a change of gain could explain
    Floats cos, sin;        // of the direction of strongest gradient
    Floats strong, weak;    // the gradient's energy in that direction and across it, over the patch's

    INLINE explicit Structure(const std::array<Template, LANES>& templates) {
        Patch by_xx, by_xy, by_yy, by_x, by_y, by_values;  // each patch's column sums
        float counts[LANES];
        for (int lane = 0; lane < LANES; ++lane) {
            auto& [pixels, dx, dy, values] = terms[lane];
            const Index stride = templates[lane].row_stride;
            for (int y = 0; y < PATCH_SIDE; ++y) {
                const float* row = templates[lane].corner + (y + 1) * stride + 1;
                Floats along = load(row + 1) - load(row - 1), across = load(row + stride) - load(row - stride);
                Floats unknown = 0 * (along + across + load(row));
                dx[y] = 0.5f * along + unknown;
                dy[y] = 0.5f * across + unknown;
                pixels[y] = values[y] = load(row) + unknown;
            }
            centre(dx);
            centre(dy);
            counts[lane] = centre(values);
            by_xx[lane] = column_dots(dx, dx);
            by_xy[lane] = column_dots(dx, dy);
            by_yy[lane] = column_dots(dy, dy);
            by_x[lane] = column_dots(dx, values);
            by_y[lane] = column_dots(dy, values);
            by_values[lane] = column_dots(values, values);
        }
        known = load(counts);
        energy = larger(sums(by_values), all(1e-6f));
        gain_x = sums(by_x) / energy;
        gain_y = sums(by_y) / energy;
        Floats xx = sums(by_xx) / energy - gain_x * gain_x;
        Floats xy = sums(by_xy) / energy - gain_x * gain_y;
        Floats yy = sums(by_yy) / energy - gain_y * gain_y;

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
