#include "kernels.h"
#include "structure.h"

template <class Pixel>
void crop_templates(Input<Pixel, 3> images, Input<float, 3> centres, float pitch, Array<float, 4> templates) {
    auto [count, height, width] = images.shape;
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
}

void template_texture(Input<float, 3> templates, Array<float, 1> energy, Array<float, 1> cornerness) {
    const Index count = templates.shape[0];
    for (Index start = 0; start < count; start += LANES) {
        auto find = [&](Index number) { return Template{templates[number].data, TEMPLATE_SIDE}; };
        const Structure own(eight_templates(start, count, find));
        const int lanes = lanes_left(start, count);
        store(&energy[start], 1, lanes, or_zero(own.known == float(PATCH_AREA), own.energy / float(PATCH_AREA)));
        store(&cornerness[start], 1, lanes, own.weak);
    }
}

template void crop_templates(Input<Byte, 3>, Input<float, 3>, float, Array<float, 4>);
template void crop_templates(Input<float, 3>, Input<float, 3>, float, Array<float, 4>);
