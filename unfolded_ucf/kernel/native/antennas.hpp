// A limit on each antenna: problem/antenna_limit.py and unfolded/coordinates.py.
// Each link holds a copy of its AP's beams, weights and coordinates.
#pragma once
#include "cholesky.hpp"
#include "links.hpp"

class AntennaCoordinates {
 public:
  void gather(const Row& row, const Links& links) {
    N = row.antennas, R = row.chains;
    require(1.0 * links.blocks * W * R * N < 1 << 28,
            "the links' beams are over the limit of a drop: use fewer users or smaller clusters");
    beams_.resize(links.blocks, size_t(R) * N), roots_.resize(links.blocks, R * R);
    FOR (b, links.blocks) links.by_link(b, row.beams, row.aps, R * N, beams_[b]);
    weights_.assign(N, std::vector<V>(links.blocks, all(1))), usage_ = weights_;
    if (!row.modes) h_ = links.by_block.h;
  }

  // Move the weights by what the antennas send of z, and find L.
  void before_layer(const Links& links, const Table<C>& z, int number, int count) {
    const float step = 0.3f + 0.5f * number / std::max(1, count - 1);
    find_usage(links, z);
    FOR (b, links.blocks) {
      const V before = weighted_usage(b);
      V total{};
      FOR (n, N) {
        const V excess = log((usage_[n][b] + 1e-12f) / before);
        total += weights_[n][b] *= exp(step * min(max(excess, all(-1.5f)), all(1.5f)));
      }
      FOR (n, N) weights_[n][b] = max(weights_[n][b] * float(N) / total, all(1e-3f));
      const V headroom = sqrt((peak(b) + 1e-12f) / weighted_usage(b));
      matrix_.zeros(R, R);
      FOR (i, R) {
        const C* beam = beams_[b] + i * N;
        FOR (j, i + 1)
          FOR (n, N)
            matrix_[i][j].add(headroom * weights_[n][b] * conj(beam[n]), beams_[b][j * N + n]);
        matrix_[i][i].re += inner(beam, beam, N) > 0 ? V{} : all(1);  // for an idle chain
      }
      factorise(matrix_, R);
      std::copy_n(matrix_[0], R * R, roots_[b]);
    }
  }

  // h ← L⁻¹h. Where users have combiners, those have just made h anew.
  void change_channels(const Row& row, Links& links) const {
    if (!row.modes) links.by_block.h = h_;
    FOR (b, links.blocks)
      FOR (k, links.users) solve_lower(roots_[b], links.by_block.h[b] + k * R, R);
    links.point(row, nullptr);
  }
  void restore_channels(const Row& row, Links& links) const {
    if (!row.modes) links.by_block.h = h_, links.point(row, nullptr);
  }

  // z ← Lᴴz, and back.
  void into(const Links& links, Table<C>& z) const {
    FOR (b, links.blocks)
      FOR (i, R) {
        C total = 1 / roots_[b][i * R + i].re * z[b][i];
        for (int n = i + 1; n < R; ++n) total.add(conj(roots_[b][n * R + i]), z[b][n]);
        z[b][i] = total;
      }
  }
  void back(const Links& links, Table<C>& z) const {
    FOR (b, links.blocks) solve_upper(roots_[b], z[b], R);
  }

  // Scale down each AP whose strongest antenna is over its limit.
  void fit(const Links& links, Table<C>& z) {
    find_usage(links, z);
    FOR (b, links.blocks) {
      const V scale = 1 / sqrt(max(peak(b), all(1)));
      FOR (i, R) z[b][i] = scale * z[b][i];
    }
  }

 private:
  int N = 0, R = 0;
  Table<C> beams_, roots_, matrix_, h_;
  std::vector<std::vector<V>> weights_, usage_;  // μ and p, [antenna][block]

  void find_usage(const Links& links, const Table<C>& z) {
    FOR (b, links.blocks)
      multiply<false>(beams_[b], 1, N, z[b], R, N,
                      [&](int n, C w) { usage_[n][b] = float(N) * norm(w); });
    FOR (n, N) links.ap_sum(usage_[n]);
  }
  V peak(int b) const {
    V most{};
    FOR (n, N) most = max(most, usage_[n][b]);
    return most;
  }
  V weighted_usage(int b) const {
    V total{};
    FOR (n, N) total += weights_[n][b] * usage_[n][b];
    return total / float(N) + 1e-12f;
  }
};
