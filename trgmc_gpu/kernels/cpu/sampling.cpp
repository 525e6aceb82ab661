#include "bilinear.h"
#include "homography.h"
#include "kernels.h"

template <class Pixel>
void sample_one(Input<Pixel, 2> pixels, Input<float, 2> points, const float* homography, float pitch, float* values) {
    const Plane<const Pixel> image = plane_of(pixels);
    const float middle_x = float(image.width - 1) / 2, middle_y = float(image.height - 1) / 2, scale = 1 / pitch;
    for (Index start = 0; start < points.shape[0]; start += LANES) {
        const int lanes = lanes_left(start, points.shape[0]);
        Projected at = project(homography, load_points(points[start].data, lanes));
        store(values + start, 1, lanes, read_inside(image, at.x * scale + middle_x, at.y * scale + middle_y));
    }
}

template <class Pixel>
void sample(Input<Pixel, 3> images, Input<float, 3> points, Input<float, 4> homographies, float pitch,
            Array<float, 3> values) {
    for (Index frame = 0; frame < images.shape[0]; ++frame) {
        Input<float, 2> own_points = points[points.shape[0] == 1 ? 0 : frame];
        for (Index motion = 0; motion < homographies.shape[1]; ++motion) {
            sample_one(images[frame], own_points, homographies[frame][motion].data, pitch, values[frame][motion].data);
        }
    }
}

template void sample_one(Input<Byte, 2>, Input<float, 2>, const float*, float, float*);
template void sample_one(Input<float, 2>, Input<float, 2>, const float*, float, float*);
template void sample(Input<Byte, 3>, Input<float, 3>, Input<float, 4>, float, Array<float, 3>);
template void sample(Input<float, 3>, Input<float, 3>, Input<float, 4>, float, Array<float, 3>);
