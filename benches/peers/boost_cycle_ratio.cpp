// Times Boost's maximum_cycle_ratio on its fastest graph type. Building the graph is not timed.
// Usage: boost_cycle_ratio FILE ROUNDS, where FILE holds rows of int64: source, target, weight,
// tokens. Prints the ratio and the best time in seconds.
#include <algorithm>
#include <boost/graph/compressed_sparse_row_graph.hpp>
#include <boost/graph/howard_cycle_ratio.hpp>
#include <chrono>
#include <cstdint>
#include <cstdio>
#include <fstream>
#include <vector>

struct Arc {
  double weight, tokens;
};
using Graph = boost::compressed_sparse_row_graph<boost::directedS, boost::no_property, Arc,
                                                 boost::no_property, uint32_t, uint32_t>;

int main(int, char** argv) {
  std::ifstream file(argv[1], std::ios::binary);
  std::vector<std::pair<uint32_t, uint32_t>> ends;
  std::vector<Arc> arcs;
  int64_t nodes = 0;
  for (int64_t row[4]; file.read(reinterpret_cast<char*>(row), sizeof row);) {
    ends.emplace_back(row[0], row[1]);
    arcs.push_back({double(row[2]), double(row[3])});
    nodes = std::max({nodes, row[0] + 1, row[1] + 1});
  }
  Graph graph(boost::edges_are_unsorted_multi_pass, ends.begin(), ends.end(), arcs.begin(), nodes);
  double ratio = 0, best = 1e300;
  for (int round = std::atoi(argv[2]); round > 0; --round) {
    auto start = std::chrono::steady_clock::now();
    ratio = boost::maximum_cycle_ratio(graph, get(boost::vertex_index, graph),
                                       get(&Arc::weight, graph), get(&Arc::tokens, graph));
    std::chrono::duration<double> took = std::chrono::steady_clock::now() - start;
    best = std::min(best, took.count());
  }
  std::printf("%.17g %.9f\n", ratio, best);
}
