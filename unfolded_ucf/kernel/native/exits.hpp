// When a row leaves the network: unfolded/exits.py.
#pragma once
#include "fairness.hpp"

class Exits {
 public:
  ucf_progress progress;
  Table<C> kept;  // the best z of the exits so far

  // At an exit, where the users have measured z as it would be sent.
  bool goes_on(const Row& row, const Links& links, const Measured& users, const Table<C>& z,
               bool is_first) {
    auto rate_alone = [&](int k) {
      double nats = 0;
      for (int i = k * row.streams; i < (k + 1) * row.streams; ++i) {
        const float wanted = links.of_user(users.wanted, i),
                    now = links.of_user(users.interference, i);
        nats += std::log1p(wanted /
                           (wanted > 0.1f * now ? 1 + links.of_user(users.from_errors, i) : now));
      }
      return nats / std::log(2.0);
    };
    const double value = measure(row, links, users), loss = measure(row, rate_alone) - value;
    if (!is_first) progress.gain = (value - value_) / (value + 1e-30);
    if (progress.gain > 0) kept = z, value_ = value, progress.loss = loss / (value + 1e-30);
    const bool is_settled = !is_first || !row.beams;
    return (progress.loss > 0.01f || !is_settled) && progress.gain > 0.003f;
  }

 private:
  double value_ = 0;
};
