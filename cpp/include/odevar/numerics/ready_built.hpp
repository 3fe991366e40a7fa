// Ties a program to a ready-built library whose types are laid out, and allocated, as its own are.
#pragma once

#include <string>
#include <vector>

#include "odevar/numerics/linear_algebra.hpp"

#ifdef ODEVAR_COMPILED
namespace odevar {

// These name the settings in the linker's message.
template <int>
struct PackBytes;
template <int...>
struct EigenVersion;
template <int Heap, int Static, bool ByPlainMalloc>
struct EigenAlignment;
template <class Index, int Order>
struct EigenLayout;

// The library defines this for its own settings alone. The standard library's debug mode and its
// other ABIs show in the names of its types.
template <class... Settings>
bool build_the_library_with_the_flags_of_this_program();

#define ODEVAR_SETTINGS                                                               \
  PackBytes<ODEVAR_PACK_BYTES>,                                                       \
      EigenVersion<EIGEN_WORLD_VERSION, EIGEN_MAJOR_VERSION, EIGEN_MINOR_VERSION>,    \
      EigenAlignment<EIGEN_MAX_ALIGN_BYTES, EIGEN_MAX_STATIC_ALIGN_BYTES,             \
                     EIGEN_DEFAULT_ALIGN_BYTES == 0 || EIGEN_MALLOC_ALREADY_ALIGNED>, \
      EigenLayout<Eigen::Index, Eigen::MatrixXd::Options>, std::vector<char>, std::string

template <>
bool build_the_library_with_the_flags_of_this_program<ODEVAR_SETTINGS>();

#ifndef ODEVAR_PART
// It runs at start-up, so no linker can drop it.
[[maybe_unused]] static const bool kSuitsTheLibrary =
    build_the_library_with_the_flags_of_this_program<ODEVAR_SETTINGS>();
#elif ODEVAR_DEFINES(SOLVING)
template <>
bool build_the_library_with_the_flags_of_this_program<ODEVAR_SETTINGS>() {
  return true;
}
#endif
#undef ODEVAR_SETTINGS

}  // namespace odevar
#endif
