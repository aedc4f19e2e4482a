// Each stream's combiner from layer to layer, for users with several antennas: unfolded/air.py.
#pragma once
#include "covariances.hpp"

class Combiners {
 public:
  std::vector<Double> u;  // [stream][user antenna]

  // Point each at what it receives of z, under that much noise, in the phase that it had.
  void update(const Row& row, const Links& links, const Table<C>& z, double noise) {
    const int Q = row.user_antennas, S = row.streams;
    gains_.resize(links.blocks, row.users * Q), one_.resize(Q), received_.reset(row);
    FOR (b, links.blocks)
      links.antenna_gains(b, z[b], row.users * Q, [&](int n, C x) { gains_[b][n] = x; });
    FOR (k, row.users) {
      V from_errors{};
      FOR (b, row.error ? links.blocks : 0)
        from_errors += links.error[b][k * S] * inner(z[b], z[b], row.chains);
      receive(row, links, k);
      FOR (s, S) {
        const Double* best = received_.combiner(row, k, s, noise + sum(from_errors));
        Double *old = &u[(k * S + s) * Q], overlap{1e-12, 0};
        FOR (q, Q) overlap.add(conj(best[q]), old[q]);
        FOR (q, Q) old[q] = 1 / sqrt(norm(overlap)) * overlap * best[q];
      }
    }
  }

 private:
  Table<C> gains_;
  Covariances received_;
  std::vector<Double> one_;

  void receive(const Row& row, const Links& links, int k) {
    const int Q = row.user_antennas;
    auto add = [&](int b, int lanes, double share) {
      FOR (j, lanes) {
        FOR (q, Q) one_[q] = {gains_[b][k * Q + q].re[j], gains_[b][k * Q + q].im[j]};
        received_.add(k, int(links.stream[b / links.depth][j]), one_.data(), share);
      }
    };
    FOR (b, row.share < 1 ? links.blocks : 0) add(b, W, 1 - row.share);
    FOR (g, row.coherent ? links.groups : 0) {
      FOR (q, Q) {
        C joint{};
        FOR (n, links.depth) joint = joint + gains_[g * links.depth + n][k * Q + q];
        gains_[g * links.depth][k * Q + q] = folded(joint, links.period);
      }
      add(g * links.depth, links.period, row.share);
    }
  }
};
