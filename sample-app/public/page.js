const POINTS = 60;
const MAX_EVENTS = 100;
const byId = (id) => document.getElementById(id);
const modeButtons = document.querySelectorAll('[data-mode]');
const series = [...document.querySelectorAll('[data-series]')].map((line) => ({
  line,
  name: line.dataset.series,
  counts: Array.from({ length: POINTS }, () => 0),
  total: undefined,
}));

function send(method, path, body) {
  const headers = { 'content-type': 'application/json', 'x-shop': byId('shop').value };
  return fetch(path, { method, headers, body: body && JSON.stringify(body), cache: 'no-store' });
}

/** Shows what an action returns, and how long it took. */
function onClick(button, action) {
  button.addEventListener('click', async () => {
    const start = performance.now();
    const text = await action().catch(() => 'The app did not answer.');
    byId('result').textContent = `${text} (${Math.round(performance.now() - start)} ms)`;
  });
}

const outcomeOf = (response) => response.headers.get('x-cache') ?? String(response.status);

async function describe(label, response) {
  const { name, price, message } = await response.json();
  return response.ok
    ? `${label}: ${name}, ${(price / 100).toFixed(2)}`
    : `${response.status}: ${message}`;
}

async function read() {
  const response = await send('GET', 'products/1');
  return describe(outcomeOf(response), response);
}

onClick(byId('read'), read);
onClick(byId('forget'), async () => {
  const before = await read();
  await send('POST', 'demo/change-without-eviction', {});
  const { path } = await (await send('POST', 'demo/verify', {})).json();
  const finding = path
    ? `verify found a mismatch at "${path}", and deleted the entry.`
    : 'verify found no mismatch.';
  return [before, 'The price rose by 0.10, with no eviction.', finding, await read()].join('\n');
});
onClick(byId('update'), async () => {
  const price = 500 + Math.floor(Math.random() * 500);
  return describe('Updated', await send('PATCH', 'products/1', { price }));
});
onClick(byId('sale'), async () =>
  describe('On sale', await send('POST', 'products/sale', { percent: 99 })),
);
onClick(byId('burst'), async () => {
  const counts = new Map();
  for (const response of await Promise.all(
    Array.from({ length: 200 }, () => send('GET', 'products/1')),
  )) {
    counts.set(outcomeOf(response), (counts.get(outcomeOf(response)) ?? 0) + 1);
  }
  return `200 requests: ${[...counts].map(([outcome, count]) => `${count} ${outcome}`).join(', ')}`;
});
onClick(byId('expire'), () =>
  send('POST', 'demo/expire', {}).then(() => 'Expired, and kept as a fail-safe'),
);
onClick(byId('drop'), () => send('POST', 'demo/drop-l1', {}).then(() => 'L1 is empty'));
for (const button of modeButtons) {
  const { mode } = button.dataset;
  onClick(button, () =>
    send('PUT', 'demo/database', { mode }).then(() => `The database is ${mode}`),
  );
}

function draw(stats) {
  for (const one of series) {
    const total = stats[one.name];
    one.counts = [...one.counts.slice(1), Math.max(0, total - (one.total ?? total))];
    one.total = total;
    byId(one.name).textContent = total;
    const points = one.counts.map((count, index) => [
      36 + (index * 604) / (POINTS - 1),
      Math.max(2, 225 - 90 * Math.log10(1 + count)),
    ]);
    one.line.setAttribute('points', points.join(' '));
  }
}

function list(events) {
  const log = byId('events');
  for (const text of events) {
    // A burst repeats one event, or two in turn.
    const repeated = [log.children[0], log.children[1]].find((line) => line?.dataset.text === text);
    const item = repeated ?? document.createElement('li');
    log.prepend(item);
    const count = Number(item.dataset.count ?? 0) + 1;
    Object.assign(item.dataset, { text, count });
    item.textContent = count > 1 ? `${text} ×${count}` : text;
  }
  while (log.children.length > MAX_EVENTS) log.lastChild.remove();
}

const stream = new EventSource('demo/stream');
stream.addEventListener('error', () => (byId('tiers').textContent = 'The app is not answering.'));
stream.addEventListener('message', ({ data }) => {
  const { events, stats, database } = JSON.parse(data);
  byId('tiers').textContent = stats.l2
    ? `L1 in front of Redis, which is ${stats.l2.healthy ? 'up' : 'down'}.`
    : 'L1 only. Start the app with REDIS_URL to see L2 hits.';
  for (const button of modeButtons)
    button.setAttribute('aria-pressed', button.dataset.mode === database);
  draw(stats);
  list(events);
});
