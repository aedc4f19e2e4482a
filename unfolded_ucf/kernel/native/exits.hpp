// When a row leaves the network: unfolded/auto.py.
#pragma once
#include "fairness.hpp"

constexpr int SETTLING_LAYERS = 15;
constexpr float SMALL_COST = 0.01, SMALL_CHANGE = 0.003, SILENT_SINR = 0.1;

class Exits {
 public:
  ucf_progress progress;
  Table<C> kept;  // the best z of the exits so far

  void reset() { progress = {0, 0, 1, 0}, kept_value_ = -1; }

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
    progress.improvement = started_anew ? 1 : (value - last_value_) / (value + 1e-30),
    last_value_ = value;
    if (!(value <= kept_value_)) {
      kept = z, kept_value_ = value, progress.leak_cost = cost;
      progress.interference_db = heard_db(row, links, users);
    }
    return (cost > SMALL_COST || (started_anew && row.beams)) &&
           std::abs(progress.improvement) > SMALL_CHANGE;
  }

 private:
  double kept_value_ = -1, last_value_ = 0;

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
