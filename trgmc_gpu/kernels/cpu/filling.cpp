#include <vector>

#include "kernels.h"
#include "lanes.h"

namespace {

constexpr Byte OPAQUE = 255;

// The value of rank `middle` in each lane, by odd-even transposition.
Floats ranked(std::vector<Floats>& values, Floats middle) {
    const Index count = values.size();
    for (Index turn = 0; turn < count; ++turn) {
        for (Index low = turn % 2; low + 1 < count; low += 2) {
            Floats least = smaller(values[low], values[low + 1]);
            values[low + 1] = larger(values[low], values[low + 1]);
            values[low] = least;
        }
    }
    Floats chosen = {};
    for (Index rank = 0; rank < count; ++rank) chosen = choose(middle == float(rank), values[rank], chosen);
    return finite_or_zero(chosen);
}

bool is_opaque(const Byte* coverage, int count) {
    std::uint64_t word = ~std::uint64_t(0);
    count == LANES ? std::memcpy(&word, coverage, LANES) : std::memcpy(&word, coverage, count);
    return ~word == 0;
}

}  // namespace

template <class Pixel>
void fill_uncovered(Frames<Pixel> frames, Input<Byte, 4> coverage, Input<Index, 1> picks, Input<bool, 2> usable) {
    // Clang lets no lambda capture a structured binding.
    const Index clips = coverage.shape[0], length = coverage.shape[1];
    const Index height = coverage.shape[2], width = coverage.shape[3];
    const Index stride = frames.first.x_stride, pick_count = picks.shape[0];
    std::vector<Index> uncovered;
    std::vector<Ints> is_seen(pick_count);
    std::vector<Floats> views(pick_count);
    for (Index clip = 0; clip < clips; ++clip) {
        for (Index y = 0; y < height; ++y) {
            for (Index x = 0; x < width; x += LANES) {
                const int count = lanes_left(x, width);
                auto coverage_of = [&](Index frame) { return &coverage[clip][frame][y][x]; };
                auto pixels_of = [&](Index frame, Index channel) {
                    return &frames.plane(clip * length + frame, channel).at(x, y);
                };
                uncovered.clear();
                for (Index frame = 0; frame < length; ++frame) {
                    if (!is_opaque(coverage_of(frame), count)) uncovered.push_back(frame);
                }
                if (uncovered.empty()) continue;

                Ints seen_by = {};
                for (Index pick = 0; pick < pick_count; ++pick) {
                    is_seen[pick] = usable[clip][pick] ? load(coverage_of(picks[pick]), 1, count) > OPAQUE / 2 : Ints{};
                    seen_by -= is_seen[pick];
                }
                Ints is_unseen = seen_by == 0;
                Floats middle = to_floats((seen_by + (is_unseen & int(pick_count)) - 1) >> 1);

                for (Index channel = 0; channel < frames.channels; ++channel) {
                    for (Index pick = 0; pick < pick_count; ++pick) {
                        Floats view = load(pixels_of(picks[pick], channel), stride, count);
                        views[pick] = choose((is_seen[pick] | is_unseen) & is_known(view), view, all(INFINITE_VALUE));
                    }
                    Floats behind = ranked(views, middle);
                    for (Index frame : uncovered) {
                        Floats opacity = load(coverage_of(frame), 1, count) / float(OPAQUE);
                        Floats own = load(pixels_of(frame, channel), stride, count);
                        store(pixels_of(frame, channel), stride, count, own * opacity + behind * (1 - opacity));
                    }
                }
            }
        }
    }
}

template void fill_uncovered(Frames<Byte>, Input<Byte, 4>, Input<Index, 1>, Input<bool, 2>);
template void fill_uncovered(Frames<float>, Input<Byte, 4>, Input<Index, 1>, Input<bool, 2>);
