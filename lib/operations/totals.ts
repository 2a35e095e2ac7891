import type { MethodStats } from '../node/labels.js';
import type { NodeReport } from '../protocol/node-report.js';

// prettier-ignore
const SUMMED = ['hits', 'misses', 'bypasses', 'mismatches', 'loads', 'loadTime', 'timeSaved', 'entries', 'size'] as const;

/** Each label's figures over all nodes, from the busiest. */
export function totalsOf(reports: readonly NodeReport[]): MethodStats[] {
  const byLabel = new Map<string, MethodStats[]>();
  for (const stats of reports.flatMap(({ methods }) => methods))
    byLabel.set(stats.label, [...(byLabel.get(stats.label) ?? []), stats]);
  const calls = ({ hits, misses, bypasses }: MethodStats): number => hits + misses + bypasses;
  return Array.from(byLabel.values(), sumOf).sort(
    (a, b) => calls(b) - calls(a) || a.label.localeCompare(b.label),
  );
}

function sumOf([first, ...others]: readonly MethodStats[]): MethodStats {
  const sum = structuredClone(first);
  for (const one of others) {
    for (const name of SUMMED) sum[name] += one[name];
    addCounts(sum.missReasons, one.missReasons);
    addCounts(sum.bypassReasons, one.bypassReasons);
    sum.exempt ||= one.exempt;
    const { mismatchPath, mismatchKey, mismatchAt = 0 } = one;
    if (mismatchAt > (sum.mismatchAt ?? 0))
      Object.assign(sum, { mismatchPath, mismatchKey, mismatchAt });
  }
  // A node that has only had hits cannot tell what they saved, but the others can.
  for (const { loads, hits } of [first, ...others])
    if (loads === 0 && sum.loads > 0) sum.timeSaved += (hits * sum.loadTime) / sum.loads;
  return sum;
}

function addCounts(sum: Record<string, number>, counts: Record<string, number>): void {
  for (const [reason, count] of Object.entries(counts)) sum[reason] = (sum[reason] ?? 0) + count;
}
