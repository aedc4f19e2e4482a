// One row through all the layers: unfolded/link_network.py.
#pragma once
#include "antennas.hpp"
#include "combiners.hpp"
#include "exits.hpp"
#include "layer.hpp"
#include "subspace.hpp"

// Noise that falls evenly in dB over `count` steps, to the true 1 at the last.
inline double falling_noise(double first_db, int step, int count) {
  return std::pow(10, first_db * (count - 1 - step) / std::max(1, count - 1) / 10);
}

class Network {
 public:
  Links links;
  Stages stages;
  AntennaCoordinates antennas;
  FairnessWeights fair;
  Exits exits;
  Row seen{};  // the last row of `run`, as its layers saw it

  void start(const ucf_model& model, const Row& row) {
    links.gather(row, model.is.turns);
    fair.reset(row);
    set_weights(row);
    stages.start(links, model);
  }

  // With better estimates, or as if exact.
  Row as_seen(const ucf_model& model, Row row) {
    if (!model.is.robust) row.error = nullptr;
    if (row.error) shrink(model, row);
    return row;
  }

  // At most `depth` layers, of which a second attempt has those past ATTEMPT_LAYERS.
  void run(const ucf_model& model, Row row, int depth) {
    if (model.also.successive && row.modes) split_into_parts(row);
    row = as_seen(model, row);
    is_reduced_ = model.also.subspace && Subspace::is_smaller(row);
    seen = row = is_reduced_ ? subspace_.reduce(row) : row;
    exits.reset(), stages.cuts_overshoot = false;
    const int first = model.is.layers;
    if (!model.also.has_exits || depth < first) {
      begin(model, row);
      FOR (n, depth) advance(model, model.layers[n], row, n, first);
      exits.progress.layers = depth;
    } else {
      used_ = 0, allowed_ = depth;
      bool goes_on = run_to_exit(model, row, first, ANEW);
      if (goes_on && model.deep)
        goes_on = run_to_exit(*model.deep, row, model.deep->is.layers, ANEW);
      while (goes_on) goes_on = run_to_exit(model, row, SETTLING_LAYERS, SETTLING);
      used_ = 0, allowed_ = depth - ATTEMPT_LAYERS;
      goes_on = exits.is_crowded() && run_to_exit(model, row, ANNEALING_LAYERS, ANNEALING);
      while (goes_on) goes_on = run_to_exit(model, row, SETTLING_LAYERS, SETTLING);
      std::swap(stages.z, exits.kept), stages.cuts_overshoot = false;
    }
    if (row.beams) antennas.fit(links, stages.z), antennas.restore_channels(row, links);
  }

  // The result of `run` on that row, as z [AP][stream][chain].
  void precoders(const Row& row, Single* z) {
    if (!is_reduced_) return links.scatter(stages.z, row.aps, z);
    reduced_.resize(size_t(row.aps) * row.users * row.streams * links.chains);
    links.scatter(stages.z, row.aps, reduced_.data()), subspace_.expand(row, reduced_.data(), z);
  }

  // After `run`: the objective's measure for any z on these links, with the best combiners.
  double value_of(const Table<C>& z) {
    if (seen.modes) combiners_.update(seen, links, z, 1), links.point(seen, combiners_.u.data());
    stages.users.measure(links, z, seen.error);
    return measure(seen, links, stages.users);
  }

  void set_weights(const Row& row) {
    stages.weights.resize(links.groups);
    FOR (g, links.groups)
      stages.weights[g] = lanes([&](int j) {
        const int i = links.stream[g][j];
        return i < links.users ? fair.weights[i / row.streams] : 0;
      });
  }

 private:
  Combiners combiners_;
  Subspace subspace_;
  bool is_reduced_ = false;
  std::vector<Single> h_, reduced_;
  std::vector<float> error_;
  Table<C> sent_;
  std::vector<Double> modes_;
  int used_ = 0, allowed_ = 0;  // layers, in this attempt
  enum Kind { ANEW, SETTLING, ANNEALING };

  // Run that many layers up to an exit, if they fit, and tell whether the row goes on from there.
  bool run_to_exit(const ucf_model& model, const Row& row, int count, Kind kind) {
    if (used_ + count > ATTEMPT_LAYERS || used_ >= allowed_) return false;
    if (kind != SETTLING) begin(model, row);
    const float first_noise = kind == ANNEALING ? easy_noise(links) : 1;
    const int last = model.is.layers - 1;
    FOR (step, count) {
      if (used_++ == allowed_) return false;
      const float noise = kind == ANNEALING ? std::pow(first_noise, 1 - step / (count - 1.f)) : 1;
      const int layer = kind == SETTLING ? last : std::min(step, last);
      advance(model, model.layers[layer], row, step, count, noise), ++exits.progress.layers;
    }
    stages.cuts_overshoot = model.is.turns > 1;
    measure_as_sent(model, row);
    return exits.goes_on(row, links, stages.users, stages.z, kind != SETTLING);
  }

  // unfolded/successive.py. A part that gets no AP gets no combiner.
  void split_into_parts(Row& row) {
    auto cluster = [&](int k) {
      int count = 0;
      FOR (l, row.aps) count += row.serving[l * row.users + k] > 0;
      return std::min(count, std::clamp(2 * row.user_antennas / row.streams, 4, 16));
    };
    const int size = row.streams * row.user_antennas;
    row.parts = 1;
    FOR (k, row.users) row.parts = std::max(row.parts, cluster(k));
    modes_.assign(size_t(row.users) * row.parts * size, Double{});
    FOR (k, row.users)
      FOR (part, cluster(k))
        std::copy_n(row.modes + k * size, size, &modes_[(k * row.parts + part) * size]);
    row.modes = modes_.data(), row.streams *= row.parts;
  }

  void begin(const ucf_model& model, const Row& row) {
    start(model, row);
    if (row.modes) combiners_.u.assign(row.modes, row.modes + links.users * row.user_antennas);
    if (row.beams) antennas.gather(row, links);
  }

  // One layer, after new combiners, coordinates and users' weights.
  void advance(const ucf_model& model, const LayerWeights& layer, const Row& row, int step,
               int steps, float noise = 1) {
    if (row.modes) {
      const double margin = row.parts ? 1 : falling_noise(20, step, steps);
      combiners_.update(row, links, stages.z, noise * margin);
      links.point(row, combiners_.u.data());
    }
    if (row.beams) {
      antennas.before_layer(links, stages.z, step, steps);
      antennas.change_channels(row, links);
      antennas.into(links, stages.z), antennas.into(links, stages.previous);
    }
    stages.users.measure(links, stages.z, model.is.robust, noise);
    if (moves_weights(row)) {
      fair.update(row, links, stages.users, model.is.objective ? &layer : nullptr);
      set_weights(row);
    }
    stages.layer(links, model, layer);
    if (row.beams) antennas.back(links, stages.z), antennas.back(links, stages.previous);
  }

  void measure_as_sent(const ucf_model& model, const Row& row) {
    if (row.beams) {
      antennas.fit(links, sent_ = stages.z), antennas.restore_channels(row, links);
      if (row.modes) links.point(row, combiners_.u.data());
    }
    stages.users.measure(links, row.beams ? sent_ : stages.z, model.is.robust);
  }

  // Better estimates: unfolded/shrinkage.py. Here the lanes are pairs of an AP and a user.
  void shrink(const ucf_model& model, Row& row) {
    const int pairs = row.aps * row.users, size = row.user_antennas * row.chains;
    h_.resize(size_t(pairs) * size), error_.resize(pairs);
    for (int first = 0; first < pairs; first += W) {
      auto pair = [&](int j) { return size_t(std::min(first + j, pairs - 1)); };
      const V error = lanes([&](int j) { return row.error[pair(j)]; });
      auto snr = [&](int n) {
        return min(lanes([&](int j) { return norm(row.h[pair(j) * size + n]); }) / (error + 1e-9f),
                   all(1e6f));
      };
      V mean{}, left{};
      FOR (n, size) mean += snr(n) / float(size);
      ShrinkageInputs in;
      in.mean_snr = ESTIMATE_SNR(mean + 1e-4f), in.error = ERROR_SUM(error + 1e-3f);
      FOR (n, size) {
        std::array<V, 2> out{};
        in.beam_snr = ESTIMATE_SNR(snr(n) + 1e-4f);
        model.shrinkage.add_to(out, in);
        const V gain = exp(out[0]);
        FOR (j, W) h_[pair(j) * size + n] = gain[j] * row.h[pair(j) * size + n];
        left += error * exp(out[1]) / float(size);
      }
      FOR (j, W) error_[pair(j)] = left[j];
    }
    row.h = h_.data(), row.error = error_.data();
  }
};
