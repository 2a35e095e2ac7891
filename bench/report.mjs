import { median } from './work/common.mjs';
import { WORKS } from './works.mjs';

function format(number, unit = '') {
  const [scaled, suffix] =
    unit !== '/s'
      ? [number, '']
      : number >= 1e6
        ? [number / 1e6, 'M']
        : number >= 1e3
          ? [number / 1e3, 'k']
          : [number, ''];
  return `${Number(scaled.toPrecision(3))}${suffix}${unit}`;
}

const CACHES = /^(bentocache|cache-manager|cacheable|layered-loader)/;

const table = (head, rows) =>
  [head, head.map(() => '---'), ...rows].map((cells) => `| ${cells.join(' | ')} |`).join('\n');

/** `results[work][subject]` has one figure for each round. */
export function targetTable(results) {
  const targets = [];
  for (const [work, bySubject] of Object.entries(results)) {
    const { title, unit } = WORKS[work];
    for (const { subject, others, name, least, most } of WORKS[work].targets) {
      if (![subject, ...(others ?? [])].every((one) => one in bySubject)) continue;
      const best = (round) =>
        others ? Math.max(...others.map((other) => bySubject[other][round])) : 1;
      const reached = median(bySubject[subject].map((figure, round) => figure / best(round)));
      const met = reached >= (least ?? 0) && reached <= (most ?? Infinity);
      const mark = others ? '×' : unit;
      const goal = `${least ? '≥' : '≤'} ${least ?? most}${mark}${others ? ` ${name}` : ''}`;
      targets.push([`${title}: ${subject}`, goal, format(reached, mark), met ? 'yes' : '**no**']);
    }
  }
  return table(['Work', 'Target', 'Reached', 'Met'], targets);
}

/** The median of the rounds, and their range. */
function cellOf(rounds, unit) {
  const range = ` (${format(Math.min(...rounds), unit)} to ${format(Math.max(...rounds), unit)})`;
  return format(median(rounds), unit) + (rounds.length > 1 ? range.replaceAll(unit, '') : '');
}

export function figureTable(results) {
  const rows = Object.entries(results).flatMap(([work, bySubject]) => {
    const { title, unit } = WORKS[work];
    return Object.entries(bySubject).map(([subject, rounds], index) => [
      index === 0 ? title : '',
      subject,
      cellOf(rounds, unit),
    ]);
  });
  return table(['Work', 'Subject', 'Figure'], rows);
}

/** For results with two subjects in each work: ours from this checkout, and from a release. */
export function changeTable(results) {
  const rows = Object.entries(results).map(([work, bySubject]) => {
    const { title, unit } = WORKS[work];
    const [[subject, now], [, before]] = Object.entries(bySubject);
    const ratio = median(
      now.map((figure, round) => (figure === before[round] ? 1 : figure / before[round])),
    );
    return [`${title}: ${subject}`, cellOf(now, unit), cellOf(before, unit), format(ratio, '×')];
  });
  return table(['Work', 'Now', 'The release', 'Now over the release'], rows);
}

/** The works that a user would choose by, each with the peers that do the same job. */
const MAIN = {
  hotEntities: CACHES,
  l1Hit: CACHES,
  hitEntities: CACHES,
  hitOrder: CACHES,
  missEntities: CACHES,
  missOrder: CACHES,
  missDocument: CACHES,
  missDictionary: CACHES,
  redisLimit: /^rate-limiter/,
  loneLimit: /^rate-limiter/,
  freeLock: /^redis-semaphore/,
  loneLock: /^redis-semaphore/,
};

export function mainTable(results) {
  const works = Object.keys(MAIN).filter((work) => work in results);
  const rows = works.map((work) => {
    const rate = (subject) => median(results[work][subject]);
    const peers = Object.keys(results[work]).filter((subject) => MAIN[work].test(subject));
    const [fastest] = peers.toSorted((a, b) => rate(b) - rate(a));
    const [ours, theirs] = ['ours', fastest].map((subject) => format(rate(subject), '/s'));
    return [WORKS[work].title, ours, `${theirs} (${fastest.split(',')[0]})`];
  });
  return table(['Work', 'This library', 'The fastest peer'], rows);
}

const CHARTED = ['hotEntities', 'hitEntities', 'missEntities', 'listRoutes', 'routes'];

/** Bars for the main works, to the scale of its fastest subject. */
export function chart(results) {
  const parts = [];
  let y = 6;
  for (const [work, bySubject] of Object.entries(results).filter(([name]) =>
    CHARTED.includes(name),
  )) {
    const bars = Object.entries(bySubject)
      .map(([subject, rounds]) => [subject, median(rounds)])
      .sort((a, b) => b[1] - a[1]);
    parts.push(`<text x="12" y="${(y += 24)}" font-weight="bold">${WORKS[work].title}</text>`);
    for (const [subject, figure] of bars) {
      const width = Math.max(1, Math.round((420 * figure) / bars[0][1]));
      const colour = /^(ours|@Cached|@RateLimit|undecorated)/.test(subject) ? '#0f766e' : '#a8a29e';
      y += 18;
      parts.push(
        `<text x="214" y="${y}" text-anchor="end">${subject}</text><rect x="222" y="${y - 11}" width="${width}" height="13" fill="${colour}"/>` +
          `<text x="${228 + width}" y="${y}">${format(figure, '/s')}</text>`,
      );
    }
  }
  const frame = `xmlns="http://www.w3.org/2000/svg" width="720" height="${y + 16}" font-family="sans-serif" font-size="12" fill="#1c1917"`;
  return `<svg ${frame}>\n<rect width="100%" height="100%" fill="white"/>\n${parts.join('\n')}\n</svg>\n`;
}
