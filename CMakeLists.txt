# Builds the compiled CPU kernels. `pip install` runs it; see docs/kernels.md.
cmake_minimum_required(VERSION 3.18...3.31)
project(trgmc_gpu LANGUAGES CXX)

option(TRGMC_WARNINGS_AS_ERRORS "Fail on any warning in the kernels" OFF)
option(TRGMC_SANITIZE "Build with AddressSanitizer and UndefinedBehaviorSanitizer" OFF)

if(CMAKE_CXX_COMPILER_ID STREQUAL "MSVC")
  message(FATAL_ERROR "The kernels need the vector types of GCC or Clang. Set CMAKE_GENERATOR_TOOLSET=ClangCL.")
endif()
find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module)
find_package(nanobind CONFIG REQUIRED)

set(CMAKE_CXX_STANDARD 20)
set(folder trgmc_gpu/kernels/cpu)
file(GLOB sources CONFIGURE_DEPENDS ${folder}/*.cpp)
if(MSVC) # clang-cl takes Clang's own flags after this prefix
  set(as_clang /clang:)
endif()
set_source_files_properties(${folder}/corners.cpp PROPERTIES COMPILE_OPTIONS ${as_clang}-ffp-contract=off)

# A module for each instruction set, so that no code for a newer one can leak into that for an older.
function(add_kernels name)
  nanobind_add_module(${name} NOMINSIZE NB_SUPPRESS_WARNINGS ${sources})
  set(flags ${ARGN} -fno-math-errno -fno-trapping-math -Wall -Wextra -Wno-psabi)
  if(CMAKE_CXX_COMPILER_ID STREQUAL "GNU") # or it stops inlining part of the way through so large a file
    list(APPEND flags --param=inline-unit-growth=1000 --param=max-inline-insns-single=400)
  endif()
  if(TRGMC_WARNINGS_AS_ERRORS)
    list(APPEND flags -Werror)
  endif()
  if(TRGMC_SANITIZE)
    list(APPEND flags -O1 -g -fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all)
    target_link_options(${name} PRIVATE -fsanitize=address,undefined)
  endif()
  list(TRANSFORM flags PREPEND "${as_clang}")
  target_compile_options(${name} PRIVATE ${flags})
  target_compile_definitions(${name} PRIVATE MODULE_NAME=${name})
  # Beside the package and not in it, so that `python -m trgmc_gpu` in a clone finds the installed ones.
  install(TARGETS ${name} LIBRARY DESTINATION .)
endfunction()

add_kernels(_trgmc_kernels)
include(CheckCXXSymbolExists)
check_cxx_symbol_exists(__x86_64__ "" is_x86_64)
if(is_x86_64)
  add_kernels(_trgmc_kernels_avx2 -mavx2 -mfma)
endif()

if(SKBUILD_STATE STREQUAL "editable") # see the override in pyproject.toml
  file(WRITE ${PROJECT_BINARY_DIR}/trgmc_gpu.pth "${PROJECT_SOURCE_DIR}\n")
  install(FILES ${PROJECT_BINARY_DIR}/trgmc_gpu.pth DESTINATION .)
endif()
