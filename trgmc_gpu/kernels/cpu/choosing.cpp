#include <vector>

#include "homography.h"
#include "kernels.h"

void best_points(const PointTable& table, Input<Index, 2> slots, Input<float, 4> homographies, Preference preference,
                 Chosen out) {
    const Index cells = table.weight.shape[1], count = out.cells.shape[2];
    std::vector<float> scores(cells);
    std::vector<std::uint64_t> ranking(cells);
    for (Index frame = 0; frame < slots.shape[0]; ++frame) {
        for (Index reference = 0; reference < slots.shape[1]; ++reference) {
            const Index slot = slots[frame][reference];
            for (Index start = 0; start < cells; start += LANES) {
                const int lanes = lanes_left(start, cells);
                Projected at =
                    project(homographies[frame][reference].data, load_points(table.ideal[slot][start].data, lanes));
                Ints in_view = (absolute(at.x) < preference.right) & (absolute(at.y) < preference.bottom);
                Floats score = load(&table.priority[slot][start], 1, lanes);
                score += preference.per_weight * load(&table.weight[slot][start], 1, lanes);
                store(&scores[start], 1, lanes, larger(score + or_zero(in_view, all(preference.in_view)), all(0)));
            }
            for (Index cell = 0; cell < cells; ++cell) {  // floats from 0 up sort as their bits do
                std::uint32_t bits;
                std::memcpy(&bits, &scores[cell], sizeof bits);
                ranking[cell] = std::uint64_t(~bits) << 32 | std::uint64_t(cell);
            }
            std::nth_element(ranking.begin(), ranking.begin() + count, ranking.end());
            std::sort(ranking.begin(), ranking.begin() + count);
            for (Index rank = 0; rank < count; ++rank) {
                const Index cell = out.cells[frame][reference][rank] = std::uint32_t(ranking[rank]);
                std::copy_n(table.points[slot][cell].data, 2, out.points[frame][reference][rank].data);
                out.weight[frame][reference][rank] = table.weight[slot][cell];
            }
        }
    }
}
