// The objectives, and the users' weights under them: problem/objectives.py, rate_cap.py and
// reweighting.py.
#pragma once
#include "links.hpp"
#include "ucf.h"

// Over the users of a weight above 0.
template <class F>
double mean_of(const Row& row, F value) {
  double total = 0, count = 0;
  FOR (k, row.users)
    if (row.weights[k] > 0) total += value(k), ++count;
  return total / std::max(1.0, count);
}

// The measure of the users' rates, up to the weights' scale.
template <class F>
double measure(const Row& row, F uncapped) {
  auto rate = [&](int k) { return row.capped(uncapped(k)); };
  if (row.objective == UCF_SUM_RATE)
    return mean_of(row, [&](int k) { return row.weights[k] * rate(k); });
  if (row.objective == UCF_PROPORTIONAL_FAIR)
    return exp(mean_of(row, [&](int k) { return row.weights[k] * log(rate(k) + 1e-30); }));
  double least = 1e30;
  FOR (k, row.users)
    if (row.weights[k] > 0) least = std::min(least, rate(k) / row.weights[k]);
  return least < 1e30 ? least : 0;
}

inline double measure(const Row& row, const Links& links, const Measured& users) {
  return measure(row, [&](int k) { return users.rate(links, k, row.streams); });
}

inline bool climbs_cap(const Row& row) { return row.max_rate && row.objective != UCF_MAX_MIN; }
inline bool moves_weights(const Row& row) { return row.objective || row.max_rate; }

class FairnessWeights {
 public:
  std::vector<float> weights;  // ω, [user]

  void reset(const Row& row) {
    weights.assign(row.weights, row.weights + row.users);
    priority_.assign(row.users, 0), rate_ = last_priority_ = log_ = priority_;
    FOR (k, moves_weights(row) ? row.users : 0) log_[k] = weights[k] > 0 ? log(weights[k]) : 0;
  }

  // Go on from the weights of the last slot, unless other users count now.
  void resume(const Row& row, const float* last) {
    reset(row);
    FOR (k, row.users)
      if (!moves_weights(row) || (last[k] > 0) != (weights[k] > 0)) return;
    FOR (k, row.users) log_[k] = last[k] > 0 ? log(last[k]) : 0;
  }

  // ln ω ← forgetting · ln ω + step · priority, scaled to mean 1. `trained` may have those two.
  // A user whose rate is not known gets the mean priority of the others.
  void update(const Row& row, const Links& links, const Measured& users,
              const LayerWeights* trained, float pace = 1, const uint8_t* is_known = nullptr) {
    FOR (k, row.users) rate_[k] = users.rate(links, k, row.streams);
    last_priority_ = priority_;
    find_priority(row, is_known);
    double top = -1e30;
    FOR (k, row.users)
      if (row.weights[k] > 0) {
        std::array<float, 2> out{0, 0};
        if (row.objective == UCF_MAX_MIN) out = {1, log(0.4f)};
        if (climbs_cap(row)) out = {0.75f, log(0.45f)};
        if (trained) {
          out = {trained->reweighting[0], trained->reweighting[1]};
          WeightInputs in;
          in.priority = priority_[k], in.last_priority = last_priority_[k];
          in.weight = log_[k] / 2, in.rate = RATE(float(rate_[k] + 1e-3));
          in.cluster = CLUSTER(links.of_user(links.cluster, k * row.streams));
          trained->weights_mlp.add_to(out, in);
        }
        log_[k] += pace * ((out[0] - 1) * log_[k] + exp(out[1]) * priority_[k]);
        top = std::max(top, log_[k]);
      }
    const double mean = top + log(mean_of(row, [&](int k) { return exp(log_[k] - top); }));
    FOR (k, row.users)
      if (row.weights[k] > 0) weights[k] = exp(log_[k] = std::max(log_[k] - mean, -14.0));
  }

 private:
  std::vector<double> rate_, priority_, last_priority_, log_;

  void find_priority(const Row& row, const uint8_t* is_known) {
    const bool max_min = row.objective == UCF_MAX_MIN;
    const double scale = mean_of(row, [&](int k) { return row.weights[k]; });
    auto unit = [&](int k) { return max_min ? row.weights[k] / scale : 1; };
    auto softplus = [](double x) {
      return std::max(x, 0.0) + std::log1p(std::exp(-4 * std::abs(x))) / 4;
    };
    auto rate = [&](int k) {
      if (!climbs_cap(row)) return rate_[k];
      return std::max(0.0, rate_[k] - softplus(rate_[k] - row.max_rate) + softplus(-row.max_rate));
    };
    const double lift = 0.01 * mean_of(row, [&](int k) { return rate(k) / unit(k); }) + 1e-12;
    auto share = [&](int k) { return rate(k) / unit(k) + lift; };
    const double level = exp(mean_of(row, [&](int k) { return log(share(k)); }));
    auto log_sinr = [](double bits) { return bits * LN2 + log(-std::expm1(-bits * LN2)); };
    FOR (k, row.users)
      if (row.weights[k] > 0)
        priority_[k] = max_min ? log_sinr(level * unit(k)) - log_sinr(share(k) * unit(k))
                               : log(row.weights[k] / (row.objective ? share(k) : 1));
    FOR (k, climbs_cap(row) ? row.users : 0)
      if (row.weights[k] > 0)
        priority_[k] += log(1 / (1 + std::exp(4 * (rate_[k] - row.max_rate))) + 0.01);
    auto known = [&](int k) { return !is_known || is_known[k]; };
    const double mean = mean_of(row, [&](int k) { return known(k) * priority_[k]; }) /
                        std::max(1e-30, mean_of(row, known));
    FOR (k, row.users) {
      const double priority = known(k) * (priority_[k] - mean);
      priority_[k] = max_min ? priority / sqrt(1 + priority * priority / 9) : priority;
    }
  }
};
