#include <vector>

#include "bilinear.h"
#include "kernels.h"
#include "lanes.h"

namespace {

constexpr float MIN_DEPTH = 1e-9f;  // a ray that points backwards is sent far outside

// Where a pixel lies along a lattice of `points`, which spans the outermost of `pixels`.
struct Between {
    Index before, after;
    float fraction;

    Between(Index pixel, Index pixels, Index points) {
        double place = pixels > 1 ? double(pixel) * double(points - 1) / double(pixels - 1) : 0;
        before = Index(place);
        after = std::min(before + 1, points - 1);
        fraction = float(place - double(before));
    }
};

// The rays of each row of pixels. Rows of the lattice are widened as they are reached.
class RowRays {
public:
    RowRays(int width, int height, Index columns)
        : height(height), padded(width + LANES), upper(3 * padded), lower(3 * padded) {
        for (int x = 0; x < width; ++x) places.emplace_back(x, width, columns);
    }

    void move_to(Input<float, 3> lattice, int y) {
        Between row(y, height, lattice.shape[1]);
        if (y == 0 || row.before != upper_row) {
            if (y > 0 && row.before == upper_row + 1) {
                std::swap(upper, lower);
            } else {
                widen(lattice, row.before, upper);
            }
            widen(lattice, row.after, lower);
            upper_row = row.before;
        }
        fraction = row.fraction;
    }

    INLINE Floats at(int axis, int x) const {
        return between(load(&upper[axis * padded + x]), load(&lower[axis * padded + x]), fraction);
    }

private:
    void widen(Input<float, 3> lattice, Index row, std::vector<float>& out) const {
        for (int axis = 0; axis < 3; ++axis) {
            const float* points = lattice[axis][row].data;
            float* next = &out[axis * padded];
            for (const Between& place : places) {
                *next++ = points[place.before] + place.fraction * (points[place.after] - points[place.before]);
            }
        }
    }

    int height, padded;
    std::vector<Between> places;
    std::vector<float> upper, lower;
    Index upper_row = 0;
    float fraction = 0;
};

// Eight pixels of interleaved RGB, which is how decoders give frames. One word holds all the channels of a pixel.
INLINE void warp_packed(const Taps& taps, const Byte* frame, Byte* out) {
    constexpr int CHANNELS = 3;
    auto words = [&](const Byte* row) -> std::array<Ints, 2> {  // the second starts early, so as to end with its pixel
        return {taps.gather<std::int32_t, Ints>(row), taps.gather<std::int32_t, Ints>(row + CHANNELS - 1) >> 8};
    };
    const auto upper = words(frame), lower = words(frame + taps.next_row);
    Ints packed = {};
    for (int shift = 0; shift < 8 * CHANNELS; shift += 8) {
        auto channel = [shift](const std::array<Ints, 2>& pair) -> std::array<Floats, 2> {
            return {to_floats((pair[0] >> shift) & 255), to_floats((pair[1] >> shift) & 255)};
        };
        packed |= truncated(taps.blend(channel(upper), channel(lower)) + 0.5f) << shift;
    }
    for (int lane = 0; lane < LANES; ++lane) {  // each word spills a byte into the next pixel, which overwrites it
        const std::int32_t word = packed[lane];
        std::memcpy(out + CHANNELS * lane, &word, lane + 1 < LANES ? sizeof word : CHANNELS);
    }
}

template <class Pixel>
bool is_packed(const Frames<Pixel>& frames) {
    return sizeof(Pixel) == 1 && frames.channels == 3 && frames.channel_stride == 1 && frames.first.x_stride == 3;
}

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
void warp(const Frames<const Pixel> frames, Input<float, 4> rays, Fade fade, const Frames<Pixel> out,
          Array<Byte, 3> coverage) {
    const int width = out.first.width, height = out.first.height;
    const float half_width = float(frames.first.width) / 2, half_height = float(frames.first.height) / 2;
    const float per_fade = 1 / (fade.stop - fade.start);
    const bool both_packed = is_packed(frames) && is_packed(out);
    const Index channels = frames.channels, source_step = frames.channel_stride, target_step = out.channel_stride;
    RowRays row_rays(width, height, rays.shape[3]);
    std::vector<Floats> columns(width / LANES + 1), rows(width / LANES + 1);
    for (Index frame = 0; frame < frames.count; ++frame) {
        const Plane<const Pixel> source = frames.plane(frame, 0);
        const Plane<Pixel> target = out.plane(frame, 0);
        for (int y = 0; y < height; ++y) {
            row_rays.move_to(rays[frame], y);
            Byte* covered = coverage[frame][y].data;
            for (int x = 0; x < width; x += LANES) {
                Floats per_depth = 1 / larger(row_rays.at(2, x), all(MIN_DEPTH));
                Floats column = row_rays.at(0, x) * per_depth * half_width;  // pixels from the centre
                Floats row = row_rays.at(1, x) * per_depth * half_height;
                Floats inset = smaller(half_width - absolute(column), half_height - absolute(row));
                store(covered + x, 1, lanes_left(x, width),
                      float(OPAQUE) * clamped((inset - fade.start) * per_fade, 0, 1));
                columns[x / LANES] = column + (half_width - 0.5f);
                rows[x / LANES] = row + (half_height - 0.5f);
            }
            for (int x = 0; x < width; x += LANES) {
                const Taps taps(source, columns[x / LANES], rows[x / LANES]);
                const int lanes = lanes_left(x, width);
                if constexpr (std::is_same_v<Pixel, Byte>) {
                    if (both_packed && lanes == LANES) {
                        warp_packed(taps, source.data, &target.at(x, y));
                        continue;
                    }
                }
                for (Index channel = 0; channel < channels; ++channel) {
                    const Pixel* plane = source.data + channel * source_step;
                    Floats values = taps.blend(taps.pair(plane), taps.pair(plane + taps.next_row));
                    store(&target.at(x, y) + channel * target_step, target.x_stride, lanes, values);
                }
            }
        }
    }
}

template void warp(Frames<const Byte>, Input<float, 4>, Fade, Frames<Byte>, Array<Byte, 3>);
template void warp(Frames<const float>, Input<float, 4>, Fade, Frames<float>, Array<Byte, 3>);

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
