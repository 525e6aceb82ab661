// Each block's best shift between two thumbnails.
#pragma once

#include "correlation.h"

constexpr int MAX_SEARCH_SIDE = 7;
constexpr int STRIDE = 2;  // between the pixels that are compared
constexpr float MIN_ENERGY = 1e-3f;

// For each shift in y, those in x lie across the lanes. The entry after them is the earlier frame's own energy.
using Products = std::array<Floats, MAX_SEARCH_SIDE + 1>;
constexpr int ENERGY = MAX_SEARCH_SIDE;

struct Shift {
    Index x, y;
};

// The shift that an index into a circular correlation stands for.
Index wrapped(Index index, Index side) { return 2 * index < side ? index : index - side; }

// The first of the highest that are over `radius` from `other`. A negative radius leaves none out.
Shift peak(Array<float, 2> correlation, Shift other, Index radius) {
    auto [rows, columns] = correlation.shape;
    Shift best{0, 0};
    float highest = -INFINITE_VALUE;
    for (Index row = 0; row < rows; ++row) {
        const float* values = correlation[row].data;
        int is_higher = 0;
        for (Index column = 0; column < columns; ++column) is_higher |= values[column] > highest;
        for (Index column = 0; is_higher && column < columns; ++column) {
            if (!(values[column] > highest)) continue;
            Shift shift{wrapped(column, columns), wrapped(row, rows)};
            if (std::abs(shift.x - other.x) <= radius && std::abs(shift.y - other.y) <= radius) continue;
            highest = values[column];
            best = shift;
        }
    }
    return best;
}

// `out` gets the part of `image` whose corner is at `left` and `top`, with zeros beyond it.
void cut_out(Array<float, 2> image, Index left, Index top, Array<float, 2> out) {
    std::fill_n(out.data, out.size(), 0.0f);
    Index first = std::max<Index>(0, -left), last = std::min(out.shape[1], image.shape[1] - left);
    for (Index y = std::max<Index>(0, -top); y < std::min(out.shape[0], image.shape[0] - top); ++y) {
        for (Index x = first; x < last; ++x) out[y][x] = known_or_zero(image[y + top][x + left]);
    }
}

struct Support {
    Index start, stop;
};

std::vector<Support> supports_of(Array<float, 2> weights) {
    std::vector<Support> supports(weights.shape[0], {0, weights.shape[1]});
    for (Index row = 0; row < weights.shape[0]; ++row) {
        auto& [start, stop] = supports[row];
        while (start < stop && weights[row][start] == 0) ++start;
        while (start < stop && weights[row][stop - 1] == 0) --stop;
    }
    return supports;
}

class Matcher {
public:
    Matcher(Index height, Index width, Array<float, 2> down, Array<float, 2> across)
        : down(down),
          across(across),
          row_supports(supports_of(down)),
          column_supports(supports_of(across)),
          memory((height + MAX_SEARCH_SIDE) * (width + LANES)),
          moved{memory.data(), {height + MAX_SEARCH_SIDE, width + LANES}},
          columns(across.shape[1]) {}

    // Replaces the shift of each block that scores higher near `around`.
    void improve(Array<float, 2> before, Array<float, 2> after, Shift around, Array<float, 2> costs, float pitch,
                 std::vector<float>& scores, Array<float, 2> shifts) {
        const int side = int(costs.shape[0]), reach = side / 2;
        Products penalties = {};
        for (int dy = 0; dy < MAX_SEARCH_SIDE; ++dy) {
            for (int dx = 0; dx < LANES; ++dx)
                penalties[dy][dx] = dy < side && dx < side ? costs[dy][dx] : INFINITE_VALUE;
        }
        cut_out(after, around.x - reach, around.y - reach, moved);
        for (Index row = 0, block = 0; row < down.shape[0]; ++row) {
            sum_columns(before, row);
            for (Index column = 0; column < across.shape[0]; ++column, ++block) {
                Products total = window_sum(column);
                Floats scale = 1 / (total[ENERGY] + MIN_ENERGY), best = all(-INFINITE_VALUE), order = {};
                for (int dy = 0; dy < MAX_SEARCH_SIDE; ++dy) {
                    Floats score = total[dy] * scale - penalties[dy];
                    order = choose(score > best, float(dy * LANES) + RAMP, order);
                    best = larger(score, best);
                }
                const float highest = largest(best);
                if (!(highest > scores[block])) continue;
                const int first = int(-largest(choose(best == highest, -order, all(-LANES * LANES))));  // of equals
                scores[block] = highest;
                shifts[block][0] = float(around.x + first % LANES - reach) * pitch;
                shifts[block][1] = float(around.y + first / LANES - reach) * pitch;
            }
        }
    }

private:
    void sum_columns(Array<float, 2> before, Index row) {
        const Index stride = moved.shape[1];
        for (Index x = 0; x < across.shape[1]; ++x) {
            Products total = {};
            for (Index y = row_supports[row].start; y < row_supports[row].stop; ++y) {
                const float pixel = known_or_zero(before[STRIDE * y][STRIDE * x]), weighted = pixel * down[row][y];
                const float* corner = &moved[STRIDE * y][STRIDE * x];
                for (int dy = 0; dy < MAX_SEARCH_SIDE; ++dy) total[dy] += weighted * load(corner + dy * stride);
                total[ENERGY] += weighted * pixel;
            }
            for (int entry = 0; entry <= ENERGY; ++entry) columns[x][entry] = total[entry];
        }
    }

    INLINE Products window_sum(Index column) const {
        Products total = {};
        for (Index x = column_supports[column].start; x < column_supports[column].stop; ++x) {
            for (int entry = 0; entry <= ENERGY; ++entry) total[entry] += across[column][x] * columns[x][entry];
        }
        return total;
    }

    Array<float, 2> down, across;
    std::vector<Support> row_supports, column_supports;
    std::vector<float> memory;
    Array<float, 2> moved;
    std::vector<Products> columns;
};

struct Search {
    Tensor<float, 'r', 'c'> preference;
    Tensor<float, 's', 's'> main_costs;
    Tensor<float, 'o', 'o'> other_costs;
    Tensor<float, ANY, ANY> down, across;
    float pitch;

    auto fields() { return std::tie(preference, main_costs, other_costs, down, across, pitch); }
};

// For images of one size.
class BlockSearch {
public:
    BlockSearch(const Search& search, Index height, Index width)
        : search(checked(search, height, width)),
          matcher(height, width, search.down, search.across),
          correlator(height, width, search.preference.shape[0], search.preference.shape[1]),
          correlation(search.preference.shape[0], search.preference.shape[1]) {}

    Tensor<float, 'N', 2> match_blocks(Array<float, 2> before, Array<float, 2> after) {
        Tensor<float, 'N', 2> shifts(search.down.shape[0] * search.across.shape[0], 2);
        std::fill(shifts.begin(), shifts.end(), 0.0f);
        std::vector<float> scores(shifts.shape[0], -INFINITE_VALUE);
        correlator.correlate(before, after, correlation);
        std::transform(correlation.begin(), correlation.end(), search.preference.data, correlation.data,
                       std::multiplies<>());
        const Shift main = peak(correlation, {0, 0}, -1),
                    other = peak(correlation, main, search.main_costs.shape[0] / 2);
        matcher.improve(before, after, main, search.main_costs, search.pitch, scores, shifts);
        matcher.improve(before, after, other, search.other_costs, search.pitch, scores, shifts);
        return shifts;
    }

private:
    static const Search& checked(const Search& search, Index height, Index width) {
        const auto [rows, columns] = search.preference.shape;
        require(rows >= height && columns >= width && columns % Correlator::WIDE == 0,
                "preference has the wrong shape");
        for (Index side : {search.main_costs.shape[0], search.other_costs.shape[0]}) {
            require(side % 2 == 1 && side <= MAX_SEARCH_SIDE, "costs must be a small odd square");
        }
        const bool fits = search.down.shape[1] == (height + 1) / 2 && search.across.shape[1] == (width + 1) / 2;
        require(fits, "windows do not fit the images");
        return search;
    }

    const Search& search;
    Matcher matcher;
    Correlator correlator;
    Tensor<float, 'r', 'c'> correlation;
};
