// Header-only, the core chooses how far GCC optimises it. The hot loops are vectorised by hand and
// gain nothing from -O3, and the code that sets them up needs no more than -O1.
//
// A function that is read at one level is not inlined into a function of another. So all that the
// user's own code shares with ours is read here, before any level is set.
#pragma once

#include <pthread.h>
#include <sys/mman.h>

#include <algorithm>
#include <any>
#include <array>
#include <atomic>
#include <chrono>
#include <cmath>
#include <complex>
#include <cstddef>
#include <cstdint>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <deque>
#include <exception>
#include <functional>
#include <limits>
#include <list>
#include <map>
#include <memory>
#include <mutex>
#include <numeric>
#include <optional>
#include <random>
#include <set>
#include <stdexcept>
#include <string>
#include <thread>
#include <tuple>
#include <type_traits>
#include <unordered_map>
#include <utility>
#include <variant>
#include <vector>

#ifdef _OPENMP
#include <omp.h>
#endif

#include "odevar/model/functor.hpp"
#include "odevar/numerics/linear_algebra.hpp"
