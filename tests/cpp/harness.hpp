// The test harness. A test stops at its first failed check.
#pragma once

#include <cmath>
#include <sstream>
#include <stdexcept>
#include <string>
#include <vector>

namespace harness {

struct Test {
  const char* name;
  void (*body)();
};
inline std::vector<Test> tests;
inline std::string current_case;

template <class... Parts>
std::string join(const Parts&... parts) {
  std::ostringstream text;
  text.precision(17);
  (text << ... << parts);
  return text.str();
}

// Names the case that a loop has reached, for the message of a failure.
template <class... Parts>
void in_case(const Parts&... parts) {
  current_case = join(parts...);
}

inline void check(bool holds, const char* place) {
  if (!holds) throw std::logic_error(place);
}

// Infinities and NaN must match exactly.
inline void check_near(double got, double expected, double tolerance, const char* place) {
  if (got == expected || (std::isnan(got) && std::isnan(expected))) return;
  if (std::isfinite(expected) && std::abs(got - expected) <= tolerance) return;
  throw std::logic_error(join(place, " is ", got, ", not within ", tolerance, " of ", expected));
}

template <class Error, class Body>
bool throws(Body body) {
  try {
    body();
  } catch (const Error&) {
    return true;
  }
  return false;
}

}  // namespace harness

#define HARNESS_TEXT(line) #line
#define HARNESS_PLACE(line) __FILE__ ":" HARNESS_TEXT(line) ": "
#define HARNESS_TEST(name, id)                                                         \
  static void test_##id();                                                             \
  static const bool listed_##id = (harness::tests.push_back({name, test_##id}), true); \
  static void test_##id()
#define HARNESS_NUMBERED_TEST(name, id) HARNESS_TEST(name, id)

#define TEST(name) HARNESS_NUMBERED_TEST(name, __COUNTER__)
#define CHECK(...) harness::check(__VA_ARGS__, HARNESS_PLACE(__LINE__) #__VA_ARGS__)
#define CHECK_NEAR(got, expected, tolerance) \
  harness::check_near(got, expected, tolerance, HARNESS_PLACE(__LINE__) #got)
#define CHECK_THROWS(Error, ...) CHECK(harness::throws<Error>([&] { __VA_ARGS__; }))

namespace odevar {}
using namespace odevar;
using harness::in_case;
