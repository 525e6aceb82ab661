// Built without fused multiply-adds, so that it rounds as its twin does and both choose the same corners.
#include "lanes.h"

namespace {

constexpr int MARGIN = 2;  // pixels before the first gradient
constexpr float FLAT = 1.0f / 16;

// The structure tensor's entries, summed over each 2x2 square along two rows.
struct Squares {
    std::vector<float> xx, yy, xy;

    explicit Squares(Index count) : xx(count), yy(count), xy(count) {}

    void measure(Array<float, 2> image, Index row) {
        const Index width = image.shape[1];
        const float* start = &image[MARGIN + 2 * row][MARGIN];
        float* __restrict to_xx = xx.data(), * __restrict to_yy = yy.data(), * __restrict to_xy = xy.data();
        for (Index square = 0, count = xx.size(); square < count; ++square) {
            float sum_xx = 0, sum_yy = 0, sum_xy = 0;
            for (Index offset : {Index(0), Index(1), width, width + 1}) {
                const float* pixel = start + 2 * square + offset;
                float dx = pixel[1] - pixel[-1], dy = pixel[width] - pixel[-width];
                sum_xx += dx * dx;
                sum_yy += dy * dy;
                sum_xy += dx * dy;
            }
            to_xx[square] = sum_xx;
            to_yy[square] = sum_yy;
            to_xy[square] = sum_xy;
        }
    }
};

float window_sum(const std::vector<float>& upper, const std::vector<float>& lower, Index x) {
    return (upper[x] + lower[x]) + (upper[x + 1] + lower[x + 1]);
}

}  // namespace

Tensor<float, 'B', 'm', 'n', 2> best_corners(Tensor<float, 'B', 'h', 'w'> images, int cell, float edge_credit) {
    auto [count, height, width] = images.shape;
    require_sides(height, width, 4 * MARGIN);
    require(cell >= 1, "cell must be positive");
    const Index rows = height / 2 - MARGIN - 1, columns = width / 2 - MARGIN - 1;
    Tensor<float, 'B', 'm', 'n', 2> centres(count, (rows + cell - 1) / cell, (columns + cell - 1) / cell, 2);
    Squares upper(columns + 1), lower(columns + 1);
    std::vector<float> scores(columns), best(centres.shape[2]);
    for (Index frame = 0; frame < count; ++frame) {
        lower.measure(images[frame], 0);
        for (Index y = 0; y < rows; ++y) {
            std::swap(upper, lower);
            lower.measure(images[frame], y + 1);
            for (Index x = 0; x < columns; ++x) {
                float xx = window_sum(upper.xx, lower.xx, x), yy = window_sum(upper.yy, lower.yy, x);
                float xy = window_sum(upper.xy, lower.xy, x), trace = xx + yy;
                float score = (xx * yy - xy * xy) / (trace + FLAT) + edge_credit * trace;
                scores[x] = std::abs(score) < INFINITE_VALUE ? score : -1;
            }
            if (y % cell == 0) std::fill(best.begin(), best.end(), -INFINITE_VALUE);
            for (Index column = 0; column < centres.shape[2]; ++column) {
                const float* first = &scores[column * cell];
                const float* top = std::max_element(first, first + std::min<Index>(cell, columns - column * cell));
                if (*top <= best[column]) continue;
                best[column] = *top;
                Array<float, 1> centre = centres[frame][y / cell][column];
                centre[0] = float(2 * (top - scores.data()) + 2 * MARGIN) - float(width) / 2;
                centre[1] = float(2 * y + 2 * MARGIN) - float(height) / 2;
            }
        }
    }
    return centres;
}
