// What the code that inspects a functor shares with the code that calls it.
#pragma once

#include <functional>

#include "odevar/model/dual.hpp"
#include "odevar/model/function.hpp"

namespace odevar::detail {

// A functor on dual numbers, with its type erased, for all that need not be fast.
struct DualCall {
  int states, parameters, outputs;
  std::function<void(Dual t, const Dual* x, const Dual* p, Dual* out)> call;
};

// Columns of one colour share no row, so one evaluation gives them all (Curtis, Powell and Reid).
struct Colouring {
  int colours = 0;
  std::vector<int> of_column;  // -1 for an empty one
  std::vector<int> entries;    // (colours, rows): the entry that a slope is, or -1

  Colouring(const Sparsity& sparsity, int columns);
};

#if ODEVAR_DEFINES(SOLVING)
ODEVAR_ENTRY Colouring::Colouring(const Sparsity& sparsity, int columns) : of_column(columns, -1) {
  const int rows = sparsity.rows();
  std::vector<std::vector<std::pair<int, int>>> places(columns);  // a row, and the entry
  for (int row = 0; row < rows; ++row) {
    for (int entry = sparsity.starts[row]; entry < sparsity.starts[row + 1]; ++entry)
      places[sparsity.columns[entry]].emplace_back(row, entry);
  }
  for (int column = 0; column < columns; ++column) {
    if (places[column].empty()) continue;
    int colour = 0;
    const auto is_taken = [&](auto place) { return entries[colour * rows + place.first] >= 0; };
    while (colour < colours && std::any_of(places[column].begin(), places[column].end(), is_taken))
      ++colour;
    if (colour == colours) entries.resize(std::size_t(++colours) * rows, -1);
    for (const auto& [row, entry] : places[column]) entries[colour * rows + row] = entry;
    of_column[column] = colour;
  }
}
#endif

}  // namespace odevar::detail
