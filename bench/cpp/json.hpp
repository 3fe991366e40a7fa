// Writes one JSON object. Keys and texts must need no escaping.
#pragma once

#include <cmath>
#include <cstdio>
#include <string>
#include <vector>

namespace odevar::bench {

class Json {
 public:
  template <class Value>
  void add(const std::string& key, const Value& value) {
    members_ += (members_.empty() ? "" : ", ") + write(key) + ": " + write(value);
  }
  std::string text() const { return "{" + members_ + "}"; }

 private:
  static std::string write(const std::string& text) { return '"' + text + '"'; }
  static std::string write(const Json& object) { return object.text(); }
  static std::string write(double number) {
    char digits[32];
    std::snprintf(digits, sizeof digits, "%.15g", number);
    return std::isfinite(number) ? digits : "null";
  }
  static std::string write(const std::vector<double>& numbers) {
    std::string items;
    for (double number : numbers) items += (items.empty() ? "" : ", ") + write(number);
    return "[" + items + "]";
  }

  std::string members_;
};

}  // namespace odevar::bench
