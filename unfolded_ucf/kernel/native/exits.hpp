// When a row leaves the network: unfolded/auto.py.
#pragma once
#include "fairness.hpp"

constexpr int SETTLING_LAYERS = 15, ANNEALING_LAYERS = 50;
constexpr float SMALL_COST = 0.01, SMALL_CHANGE = 0.003, SILENT_SINR = 0.1, NEAR_CAP = 0.95,
                EASY_SNR = 10, CROWDED_DB = 10, CROWDED_COST = 0.1, STRONG_DB = 16,
                STRONG_COST = 0.2, SLOW_LAYERS = 180, SLOW_COST = 0.04, NONCOHERENT_DB = 33;

// The noise at which annealing begins.
inline float easy_noise(const Links& links) {
  float total = 0, count = 0;
  FOR (i, links.users)
    if (links.is_served(i))
      total += std::log1p(links.reach[i / links.period][i][i % links.period]), ++count;
  return std::max(1.0f, exp(total / std::max(1.0f, count)) / EASY_SNR);
}

class Exits {
 public:
  ucf_progress progress;
  Table<C> kept;  // the best z of the exits so far

  void reset() { progress = {}, kept_value_ = -1; }

  bool is_crowded() const {
    return progress.interference_db > CROWDED_DB || progress.leak_cost > CROWDED_COST;
  }

  // At an exit, where the users have measured z as it would be sent.
  bool goes_on(const Row& row, const Links& links, const Measured& users, const Table<C>& z,
               bool started_anew) {
    auto rate_alone = [&](int k) {
      double nats = 0;
      for (int i = k * row.streams; i < (k + 1) * row.streams; ++i) {
        const float wanted = links.of_user(users.wanted, i),
                    now = links.of_user(users.interference, i);
        nats += std::log1p(
            wanted / (wanted > SILENT_SINR * now ? 1 + links.of_user(users.from_errors, i) : now));
      }
      return nats / std::log(2.0);
    };
    const double value = measure(row, links, users);
    const float cost = (measure(row, rate_alone) - value) / (value + 1e-30);
    const double change = (value - std::exchange(last_value_, value)) / (value + 1e-30);
    if (!(value <= kept_value_)) {
      kept = z, kept_value_ = value, progress.leak_cost = cost;
      progress.interference_db = heard_db(row, links, users);
    }
    progress.unfinished = is_unfinished(row);
    if (started_anew) return cost > SMALL_COST || row.beams || is_partly_capped(row, links, users);
    return cost > SMALL_COST && std::abs(change) > SMALL_CHANGE;
  }

 private:
  double kept_value_ = -1, last_value_ = 0;

  bool is_unfinished(const Row& row) const {
    const float cost = progress.leak_cost, level_db = progress.interference_db;
    return (level_db > STRONG_DB && cost > STRONG_COST) ||
           (progress.layers >= SLOW_LAYERS && cost > SLOW_COST) ||
           (level_db > NONCOHERENT_DB && !row.coherent);
  }

  static bool is_partly_capped(const Row& row, const Links& links, const Measured& users) {
    bool has[2] = {};  // a user under the cap, and one near it
    FOR (k, row.max_rate ? row.users : 0)
      if (row.weights[k] > 0 && links.is_served(k * row.streams))
        has[users.rate(links, k, row.streams) >= NEAR_CAP * row.max_rate] = true;
    return has[0] && has[1];
  }

  static float heard_db(const Row& row, const Links& links, const Measured& users) {
    float total = 0, count = 0;
    FOR (k, row.users)
      if (const int i = k * row.streams; row.weights[k] > 0 && links.is_served(i)) {
        ++count;
        if (row.max_rate && users.rate(links, k, row.streams) >= row.max_rate) continue;
        total += std::log10(links.of_user(users.interference, i) /
                            (1 + links.of_user(users.from_errors, i)));
      }
    return 10 * total / std::max(1.0f, count);
  }
};
