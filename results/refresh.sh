#!/usr/bin/env bash
# Rerun the reference studies, or those named, and copy their tables and figures here.
# Together they take about an hour. Run it on a quiet machine, with cranbench on the PATH.
set -euo pipefail
cd "$(dirname "$0")/.."

studies="suite scaling race agreement feasibility convergence center-power energy-demand harvest printed optimality schemes rivals power efficiency"
for study in ${@:-$studies}; do
  cranbench run "$study" --out "runs/$study" $([ "$study" != suite ] || echo --part full)
  rm -rf "results/$study"
  mkdir "results/$study"
  cp "runs/$study"/tables/*.csv "runs/$study"/figures/*.png "results/$study"
done

cranbench generate --rrhs 16 --seed 1 --out runs/network.npz
cranbench solve runs/network.npz --plot results/network.png

# walk-through.png and many-draws.png are the figures that the pages of those names in docs/ make.
