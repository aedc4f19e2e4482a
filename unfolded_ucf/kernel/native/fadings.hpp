// A drop's fadings through all the layers, under the hardening bound: unfolded/over_fadings.py.
#pragma once
#include "network.hpp"

// `row_at(t)` gives fading t, and `take(t)` finds its precoders in `network.stages.z`.
template <class Rows, class F>
void run_over_fadings(const ucf_model& model, Network& network, int fadings, int depth, Rows row_at,
                      F take) {
  Stages& stages = network.stages;
  Links& links = network.links;
  std::vector<std::array<Table<C>, 3>> kept(fadings);  // z, the previous z, and the force
  std::vector<Means> means, sums;
  FOR (pass, depth + 1) {
    means = std::exchange(sums, std::vector<Means>(row_at(0).users));
    FOR (t, fadings) {
      const Row row = network.as_seen(model, row_at(t));
      auto exchange = [&] {
        std::swap(kept[t][0], stages.z), std::swap(kept[t][1], stages.previous);
        std::swap(kept[t][2], stages.force);
      };
      if (pass == 0) {
        network.start(model, row);
      } else {
        const LayerWeights& layer = model.layers[pass - 1];
        links.gather(row, model.is.turns), stages.prepare(links), exchange();
        stages.users.measure(links, stages.z), stages.users.harden(links, means);
        if (t == 0 && moves_weights(row))
          network.fair.update(row, links, stages.users, model.is.objective ? &layer : nullptr);
        network.set_weights(row);
        stages.layer(links, model, layer);
      }
      if (pass == depth) {
        take(t);
        continue;
      }
      stages.users.measure(links, stages.z, model.is.robust);
      stages.users.add_to(links, sums, 1.0 / fadings);
      exchange();
    }
  }
}
