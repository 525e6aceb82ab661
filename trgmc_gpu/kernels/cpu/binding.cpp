// The module. Each kernel has a twin of its name in Python, which says what it computes. `Pixel` is `Byte` or `float`.
#if defined(__x86_64__)
#include <cpuid.h>
#endif

#include "algebra.h"
#include "blobs.h"
#include "crossing.h"
#include "following.h"
#include "pairs.h"
#include "parallax.h"
#include "pictures.h"
#include "stages.h"
#include "warping.h"

Tensor<float, 'B', 'm', 'n', 2> best_corners(Tensor<float, 'B', 'h', 'w'> images, int cell, float edge_credit);

// Whether the processor has AVX2 and FMA, and the system saves their registers.
bool can_run_avx2() {
#if defined(__x86_64__)
    unsigned a, b, c, d;
    constexpr unsigned needed = bit_OSXSAVE | bit_AVX | bit_FMA, saved_registers = 0b110;
    if (!__get_cpuid(1, &a, &b, &c, &d) || (c & needed) != needed) return false;
    __asm__("xgetbv" : "=a"(a), "=d"(d) : "c"(0));
    return (a & saved_registers) == saved_registers && __get_cpuid_count(7, 0, &a, &b, &c, &d) && (b & bit_AVX2);
#else
    return false;
#endif
}

// Where there are two forms, the pixels of the first argument choose between them.
template <auto ForBytes, auto ForFloats = ForBytes>
nb::object kernel(nb::tuple given, nb::handle to_capsule, nb::handle from_capsule) {
    if constexpr (!std::is_same_v<decltype(ForBytes), decltype(ForFloats)>) {
        if (nb::cast<bool>(given[0].attr("is_floating_point")()))
            return call(ForFloats, given, to_capsule, from_capsule);
    }
    return call(ForBytes, given, to_capsule, from_capsule);
}

#define DEFINE_MODULE(name, variable) NB_MODULE(name, variable)  // which expands the name first

DEFINE_MODULE(MODULE_NAME, module) {
    module.attr("INTERFACE") = 4;  // see `runtime/machine.py`
    module.def("can_run_avx2", can_run_avx2);
    module.def("invert", each_matrix<invert>);
    module.def("normalise", each_matrix<normalise>);
    module.def("chain", chain);
    module.def("project", project_points);
    module.def("known_means", kernel<known_means>);
    module.def("run_sums", kernel<run_sums>);
    module.def("grey", kernel<grey>);
    module.def("pyramid", kernel<pyramid>);
    module.def("best_corners", kernel<best_corners>);
    module.def("strongest_blobs", kernel<strongest_blobs>);
    module.def("mutual_nearest", kernel<mutual_nearest>);
    module.def("crop_templates", kernel<crop_templates<Byte>, crop_templates<float>>);
    module.def("template_texture", kernel<template_texture>);
    module.def("track", kernel<track<Byte>, track<float>>);
    module.def("sample", kernel<sample<Byte>, sample<float>>);
    module.def("dominant_similarities", kernel<dominant_similarities>);
    module.def("fit", kernel<fit>);
    module.def("follow_background", kernel<follow_background>);
    module.def("fit_step", kernel<fit_step>);
    module.def("pair_rows", kernel<pair_rows>);
    module.def("pair_products", kernel<pair_products>);
    module.def("cell_sums", kernel<cell_sums>);
    module.def("compare_neighbours", kernel<compare_neighbours>);
    module.def("register_frames", kernel<register_frames>);
    module.def("fit_parallax", kernel<fit_parallax>);
    module.def("warp", kernel<warp<Byte>, warp<float>>);
    module.def("fill_uncovered", kernel<fill_uncovered<Byte>, fill_uncovered<float>>);
    module.def("warp_over", kernel<warp_over>);
    module.def("remap", kernel<remap<Byte>, remap<float>>);
    module.def("window", kernel<window<Byte>, window<float>>);
    module.def("square_sums", kernel<square_sums>);
    module.def("stretch", kernel<stretch>);
    module.def("edge_products", kernel<edge_products>);
    module.def("refine_flow", kernel<refine_flow>);
    module.def("mix_planes", kernel<mix_planes>);
    module.def("texture_match", kernel<texture_match>);
    module.def("agreement", kernel<agreement>);
    module.def("within_edges", kernel<within_edges>);
}
