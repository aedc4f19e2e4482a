// Each stream's combiner, for users with several antennas: problem/receivers.py.
#pragma once
#include "cholesky.hpp"
#include "links.hpp"

class Combiners {
 public:
  std::vector<Double> u;  // [stream][user antenna]

  // Point each at what it receives of z, under that much noise, in the phase that it had.
  void update(const Row& row, const Links& links, const Table<C>& z, double noise) {
    const int Q = row.user_antennas, S = row.streams, R = row.chains;
    gains_.resize(links.blocks, row.users * Q);
    FOR (b, links.blocks)
      multiply<true>(links.raw[b], R, 1, z[b], R, row.users * Q,
                     [&](int n, C x) { gains_[b][n] = x; });
    FOR (k, row.users) {
      V from_errors{};
      FOR (b, row.error ? links.blocks : 0)
        from_errors += links.error[b][k * S] * inner(z[b], z[b], R);
      receive(row, links, k);
      FOR (s, S) {
        find_best(row, s, noise + sum(from_errors));
        Double *old = &u[(k * S + s) * Q], overlap{1e-12, 0};
        FOR (q, Q) overlap.add(conj(best_[q]), old[q]);
        FOR (q, Q) old[q] = 1 / sqrt(norm(overlap)) * overlap * best_[q];
      }
    }
  }

 private:
  Table<C> gains_;
  Table<Double> covariance_, rest_, columns_, square_;
  std::vector<Double> best_;

  // At user k: the covariance of each of its own streams, and last that of all the others.
  void receive(const Row& row, const Links& links, int k) {
    const int Q = row.user_antennas, S = row.streams;
    covariance_.zeros(S + 1, Q * Q), best_.resize(Q);
    auto add = [&](int b, int lanes, double share) {
      FOR (j, lanes) {
        const int i = links.stream_of(b, j);
        Double* total = covariance_[i / S == k ? i % S : S];
        FOR (q, Q) best_[q] = {gains_[b][k * Q + q].re[j], gains_[b][k * Q + q].im[j]};
        FOR (q, Q)
          FOR (p, Q) total[q * Q + p].add(share * best_[q], conj(best_[p]));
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

  // The principal eigenvector of the stream's covariance over that of all else.
  void find_best(const Row& row, int s, double noise) {
    const int Q = row.user_antennas;
    rest_.zeros(Q, Q), columns_.resize(Q, Q);
    FOR (t, row.streams + 1)
      FOR (n, t == s || (row.parts && t < s) ? 0 : Q * Q)
        rest_[0][n] = rest_[0][n] + covariance_[t][n];
    double trace = 0;
    FOR (q, Q) trace += rest_[q][q].re;
    FOR (q, Q) rest_[q][q].re += std::max(noise, 1e-14 * trace);
    factorise(rest_, Q);
    FOR (p, Q) {
      FOR (q, Q) columns_[p][q] = covariance_[s][q * Q + p];
      solve(rest_[0], columns_[p], Q);
    }
    FOR (squaring, row.share == 1 ? 0 : 4) {
      const double scale = 1 / (inner(columns_[0], columns_[0], Q * Q) + 1e-40);
      square_.zeros(Q, Q);
      FOR (p, Q)
        FOR (n, Q)
          FOR (q, Q) square_[p][q].add(columns_[n][q], scale * columns_[p][n]);
      std::swap(columns_, square_);
    }
    int column = 0;
    auto size = [&](int p) { return inner(columns_[p], columns_[p], Q); };
    FOR (p, Q)
      if (size(p) > size(column)) column = p;
    FOR (q, Q) best_[q] = 1 / sqrt(size(column) + 1e-40) * columns_[column][q];
  }
};
