#include <algorithm>
#include <vector>

#include "kernels.h"

namespace {

using Weights = std::array<int, 3>;

// A `Stride` that is known when compiling lets the loop be vectorised; 0 stands for any other.
template <int Stride>
void luma_row(const Byte* pixels, Index stride, Index channel_stride, Weights weights, int width,
              Byte* __restrict out) {
    const Index step = Stride ? Stride : stride, channel = Stride == 3 ? 1 : channel_stride;
    const std::uint32_t first = weights[0], second = weights[1], third = weights[2];
    for (Index x = 0; x < width; ++x) {
        const Byte* pixel = pixels + x * step;
        out[x] = Byte((first * pixel[0] + second * pixel[channel] + third * pixel[2 * channel] + (1 << 15)) >> 16);
    }
}

void row_to_luma(const Frames<const Byte>& frames, Index frame, Index y, Weights weights, Byte* out) {
    Plane<const Byte> plane = frames.plane(frame, 0);
    if (frames.channels == 1 && plane.x_stride == 1) return void(std::copy_n(&plane.at(0, y), plane.width, out));
    Index channel_stride = frames.channels == 1 ? 0 : frames.channel_stride;
    auto convert = luma_row<0>;
    if (plane.x_stride == 1) convert = luma_row<1>;
    if (plane.x_stride == 3 && channel_stride == 1) convert = luma_row<3>;
    convert(&plane.at(0, y), plane.x_stride, channel_stride, weights, plane.width, out);
}

template <int Side>
void square_means(const int* columns, int side, Index width, Byte* __restrict out) {
    if (Side) side = Side;
    for (Index x = 0; x < width; ++x) {
        unsigned total = 0;
        for (int offset = 0; offset < side; ++offset) total += columns[x * side + offset];
        out[x] = Byte((total + side * side / 2) / unsigned(side * side));
    }
}

}  // namespace

void grey(Frames<const Byte> frames, Weights weights, int shrink, Array<Byte, 3> out) {
    const int width = frames.first.width;
    std::vector<Byte> luma(width);
    std::vector<int> columns(width);
    auto means = shrink == 2 ? square_means<2> : shrink == 3 ? square_means<3> : square_means<0>;
    for (Index frame = 0; frame < frames.count; ++frame) {
        for (Index y = 0; y < out.shape[1]; ++y) {
            if (shrink == 1) {
                row_to_luma(frames, frame, y, weights, out[frame][y].data);
                continue;
            }
            std::fill(columns.begin(), columns.end(), 0);
            for (int offset = 0; offset < shrink; ++offset) {
                row_to_luma(frames, frame, y * shrink + offset, weights, luma.data());
                for (int x = 0; x < width; ++x) columns[x] += luma[x];
            }
            means(columns.data(), shrink, out.shape[2], out[frame][y].data);
        }
    }
}
