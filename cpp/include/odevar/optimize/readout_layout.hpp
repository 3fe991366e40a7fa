// Finds from the tapes the unknowns that only the observations read, and how they enter.
#pragma once

#include "odevar/model/tape.hpp"
#include "odevar/optimize/unknowns.hpp"
#include "odevar/posterior/influence.hpp"

namespace odevar::detail {

struct ReadoutLayout {
  // Such as a scale, an offset, a spectrum's height or a noise level.
  struct Reader {
    int unknown;
    bool is_linear = true;    // each mean and spread is linear in it
    bool is_gaussian = true;  // all that it moves is Normal or LogNormal, and not censored
    bool in_mean = false, in_spread = false, in_logarithm = false;
  };

  // A mean or a spread: its row of the tape's outputs, and those of its slopes in some readers.
  struct Argument {
    int row = 0;
    std::vector<int> readers = {}, slopes = {};
    std::vector<Index> cells = {};  // of the curvature, for each pair of readers
  };
  struct Column {
    Argument mean, spread;
    int df = 0;
  };

  // One experiment's observations, as a function of the states that they read.
  struct Part {
    std::vector<int> states;
    FunctionPtr tape;
    std::vector<Column> columns;
  };

  // Readers that meet in an argument. Their curvature is a lower triangle, by rows.
  struct Block {
    int first, size;
    Index first_cell;
  };

  std::vector<Reader> readers;  // block by block; empty if there is none, or no tape
  std::vector<Block> blocks;
  std::vector<Part> parts;
  Index cells = 0;

  ReadoutLayout(const Plan& plan, const Unknowns& unknowns) {
    std::vector<bool> is_tied(plan.dimension());
    for (const auto& [a, b] : unknowns.couplings) is_tied[a] = is_tied[b] = true;
    std::vector<bool> is_seen = is_tied;
    for (const Experiment& experiment : plan.problem.experiments) {
      const Observations& observed = experiment.observations;
      const Expression* arguments = observed.arguments->expression();
      const auto is_correlated = [](const Observation& row) { return bool(row.whitening); };
      if (!arguments || std::any_of(observed.rows.begin(), observed.rows.end(), is_correlated))
        return;
      for (const int k : parameters_read(functions_of(experiment.model), plan)) is_tied[k] = true;
      for (const int k : parameters_read({observed.arguments}, plan)) is_seen[k] = true;
      Leaves of_df;
      of_df.add(*arguments,
                {arguments->outputs.begin() + 2 * observed.columns(), arguments->outputs.end()});
      for (const int k : of_df.parameters) is_tied[k] = true;
    }
    std::vector<Reader> found;
    bool is_any_free = false;
    for (int k = 0; k < plan.dimension(); ++k) {
      found.push_back({k});
      is_any_free |= is_seen[k] && !is_tied[k];
    }
    if (!is_any_free) return;
    for (const Experiment& experiment : plan.problem.experiments)
      parts.push_back(differentiate(experiment.observations, is_tied, found));
    arrange(found);
  }

  static Index cell(Index i, Index j) { return i * (i + 1) / 2 + j; }

 private:
  // Arguments name their readers by the unknowns' numbers, until arrange().
  static Part differentiate(const Observations& observed, const std::vector<bool>& is_tied,
                            std::vector<Reader>& found) {
    // Slopes are taken in the states, so readers and states change places meanwhile.
    const int count = int(is_tied.size()), columns = observed.columns();
    const Expression& given = *observed.arguments->expression();
    Part part;
    const auto swapped = std::make_shared<Graph>();
    const std::vector<int> arguments =
        swapped->translate(*given.graph, given.outputs, [&](const Node& node, const auto&) {
          if (node.op == Op::parameter && !is_tied[node.index]) return swapped->state(node.index);
          if (node.op != Op::state) return -1;
          part.states.push_back(node.index);
          return swapped->parameter(count + int(part.states.size()) - 1);
        });
    Sparsity sparsity;
    const std::vector<int> slopes = Differentiator(*swapped).jacobian(arguments, sparsity);

    std::vector<int> outputs;
    std::map<int, int> rows;
    const auto row_of = [&](int node) {
      const auto [place, is_new] = rows.try_emplace(node, int(outputs.size()));
      if (is_new) outputs.push_back(node);
      return place->second;
    };
    std::vector<bool> is_measured(columns), is_gaussian(columns, true);
    for (const Observation& row : observed.rows) {
      for (const Measurement& y : row.measurements) {
        is_measured[y.column] = true;
        if (!is_plain_gaussian(y)) is_gaussian[y.column] = false;
      }
    }
    const auto argument_of = [&](int column, bool is_spread) {
      const int at = column + is_spread * columns;
      Argument argument{row_of(arguments[at])};
      for (int entry = sparsity.starts[at]; entry < sparsity.starts[at + 1]; ++entry) {
        Reader& reader = found[sparsity.columns[entry]];
        argument.readers.push_back(reader.unknown);
        argument.slopes.push_back(row_of(slopes[entry]));
        Leaves in_slope;
        in_slope.add({swapped, {}}, {slopes[entry]});
        reader.is_linear &=
            !std::count(in_slope.states.begin(), in_slope.states.end(), reader.unknown);
        reader.is_gaussian &= is_gaussian[column];
        reader.in_logarithm |= has_positive_mean(observed.families[column]);
        (is_spread ? reader.in_spread : reader.in_mean) = true;
      }
      return argument;
    };
    part.columns.resize(columns);
    for (int c = 0; c < columns; ++c) {
      if (!is_measured[c]) continue;
      part.columns[c] = {argument_of(c, false), argument_of(c, true),
                         row_of(arguments[2 * columns + c])};
    }

    const auto graph = std::make_shared<Graph>();
    outputs = graph->translate(*swapped, outputs, [&](const Node& node, const auto&) {
      if (node.op == Op::state) return graph->parameter(node.index);
      return node.op == Op::parameter && node.index >= count ? graph->state(node.index - count)
                                                             : -1;
    });
    part.tape = std::make_shared<Tape>(graph, outputs);
    return part;
  }

  template <class Visit>
  void for_arguments(Visit visit) {
    for (Part& part : parts) {
      for (Column& column : part.columns) {
        visit(column.mean);
        visit(column.spread);
      }
    }
  }

  void arrange(const std::vector<Reader>& found) {
    std::vector<int> parents(found.size()), places(found.size()), block_of(found.size());
    std::iota(parents.begin(), parents.end(), 0);
    const auto root = [&](int k) {
      while (parents[k] != k) k = parents[k] = parents[parents[k]];
      return k;
    };
    for_arguments([&](const Argument& argument) {
      for (const int k : argument.readers) parents[root(k)] = root(argument.readers[0]);
    });
    std::map<int, std::vector<int>> families;
    for (const Reader& each : found) {
      if (each.in_mean || each.in_spread) families[root(each.unknown)].push_back(each.unknown);
    }
    for (const auto& family : families) {
      blocks.push_back({int(readers.size()), int(family.second.size()), cells});
      cells += cell(blocks.back().size, 0);
      for (const int k : family.second) {
        places[k] = int(readers.size());
        block_of[k] = int(blocks.size()) - 1;
        readers.push_back(found[k]);
      }
    }
    for_arguments([&](Argument& argument) {
      std::vector<int>& own = argument.readers;
      if (own.empty()) return;
      const Block& block = blocks[block_of[own[0]]];
      for (std::size_t i = 0; i < own.size(); ++i) {
        own[i] = places[own[i]];
        for (std::size_t j = 0; j <= i; ++j)
          argument.cells.push_back(block.first_cell +
                                   cell(own[i] - block.first, own[j] - block.first));
      }
    });
  }
};

}  // namespace odevar::detail
