#include "kernels.h"
#include "lanes.h"

namespace {

// Two neighbouring bytes as one number, which spares a vector its shuffles.
INLINE std::uint16_t pair_at(const Byte* row, Index pair) {
    std::uint16_t both;
    std::memcpy(&both, row + 2 * pair, sizeof both);
    return both;
}

void halve(Input<Byte, 2> image, Array<float, 2> out) {
    for (Index y = 0; y < out.shape[0]; ++y) {
        const Byte *upper = image[2 * y].data, *lower = image[2 * y + 1].data;
        float* __restrict row = out[y].data;
        for (Index x = 0; x < out.shape[1]; ++x) {
            const std::uint16_t above = pair_at(upper, x), below = pair_at(lower, x);
            const std::uint16_t a = above & 255, b = above >> 8, c = below & 255, d = below >> 8;
            const std::uint16_t total = std::min(std::min(a, b), std::min(c, d)) ? a + b + c + d : 0;
            row[x] = total ? 0.25f * total : UNKNOWN;
        }
    }
}

void halve(Array<float, 2> image, Array<float, 2> out) {
    for (Index y = 0; y < out.shape[0]; ++y) {
        const float *upper = image[2 * y].data, *lower = image[2 * y + 1].data;
        float* __restrict row = out[y].data;
        for (Index x = 0; x < out.shape[1]; ++x) {
            row[x] = 0.25f * ((upper[2 * x] + lower[2 * x]) + (upper[2 * x + 1] + lower[2 * x + 1]));
        }
    }
}

}  // namespace

void pyramid(Input<Byte, 3> images, const std::vector<Array<float, 3>>& levels) {
    for (Index frame = 0; frame < images.shape[0] && !levels.empty(); ++frame) {
        halve(images[frame], levels[0][frame]);
        for (std::size_t level = 1; level < levels.size(); ++level)
            halve(levels[level - 1][frame], levels[level][frame]);
    }
}
