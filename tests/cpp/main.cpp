// Runs every test, or those whose name contains the first argument.
#include <cstdio>
#include <cstring>

#include "harness.hpp"

int main(int count, char** words) {
  int passed = 0, failed = 0;
  for (const harness::Test& test : harness::tests) {
    if (count > 1 && !std::strstr(test.name, words[1])) continue;
    harness::current_case.clear();
    try {
      test.body();
      ++passed;
    } catch (const std::exception& error) {
      std::printf("FAILED %s [%s]\n  %s\n", test.name, harness::current_case.c_str(), error.what());
      std::fflush(stdout);
      ++failed;
    }
  }
  std::printf("%d passed, %d failed\n", passed, failed);
  return failed > 0 || passed == 0;
}
