/** The admin page's script. Keys and client ids are users' text, so it makes every element by hand, and sets no HTML. */
export const SCRIPT = String.raw`
const POLL = 2000;
const SAMPLES = 150;
const MODES = ['on', 'shadow', 'off'];
const MEANING = { on: 'works as usual', shadow: 'only counts what it would have done', off: 'does nothing' };
const $ = (id) => document.getElementById(id);
const state = { overview: undefined, samples: [], charted: undefined, entries: [], search: {} };

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children.flat().filter((child) => child || child === 0));
  return made;
}

const count = (number) => Math.round(number).toLocaleString('en-US');
const plural = (number, noun) => count(number) + ' ' + noun + (number === 1 ? '' : 's');
function scaled(amount, units) {
  const [unit, size] = units.findLast(([, least]) => amount >= least) ?? units[0];
  return Number((amount / size).toFixed(amount / size < 10 ? 1 : 0)) + ' ' + unit;
}
const bytes = (amount) => scaled(amount, [['B', 1], ['KiB', 2 ** 10], ['MiB', 2 ** 20], ['GiB', 2 ** 30]]);
const duration = (time) => scaled(Math.max(0, time), [['ms', 1], ['s', 1e3], ['min', 6e4], ['h', 36e5], ['d', 864e5]]);
const timeOf = (moment) => new Date(moment).toLocaleTimeString();
const callsOf = ({ hits, misses, bypasses }) => hits + misses + bypasses;
const ratioOf = (method) => (callsOf(method) > 0 ? ((100 * method.hits) / callsOf(method)).toFixed(1) + '%' : '–');
const sumOf = (items, name) => items.reduce((sum, item) => sum + item[name], 0);

async function ask(method, name, query = {}) {
  const given = Object.entries({ cache: $('cache').value || undefined, ...query }).filter(([, value]) => value !== undefined);
  // A page that was opened with a password in its address cannot fetch a relative one.
  const url = location.origin + location.pathname.replace(/\/$/, '') + '/api/' + name + '?' + new URLSearchParams(given);
  const response = await fetch(url, { method, headers: { 'X-Hybrid-Cache': '1' } });
  const body = await response.json().catch(() => ({}));
  if (!response.ok) throw new Error(body.message ?? body.error ?? 'The app answered ' + response.status + '.');
  return body;
}

function say(text, hasFailed = false) {
  Object.assign($('message'), { textContent: text, hidden: !text, className: hasFailed ? 'failed' : '' });
}

async function change(question, name, query, done) {
  try {
    if (question && !confirm(question)) return;
    const { synced } = await ask('POST', name, query);
    say(synced === false ? 'The store or a node has not confirmed it yet.' : done, synced === false);
    await Promise.all([refresh(), loadTab()]);
  } catch (error) {
    say(error.message, true);
  } finally {
    document.activeElement.blur();
    render();
  }
}

/** Puts new content in place, unless it is the same or a menu in the old one is in use. */
function show(id, ...content) {
  const holder = $(id);
  const fresh = element(holder.tagName, {}, ...content);
  const isInUse = document.activeElement.tagName === 'SELECT' && holder.contains(document.activeElement);
  if (!isInUse && fresh.innerHTML !== holder.innerHTML) holder.replaceChildren(...fresh.childNodes);
}

/** A column is its heading, its class and its cell. */
function table(rows, nothing, columns) {
  if (rows.length === 0) return element('p', { className: 'quiet' }, nothing);
  const cell = (row, [heading, className, content]) => {
    const made = element('td', { className }, content(row));
    made.dataset.heading = heading;
    return made;
  };
  const headings = columns.map(([heading, className]) => element('th', { className }, heading));
  const body = rows.map((row) => element('tr', {}, columns.map((column) => cell(row, column))));
  return element('table', {}, element('thead', {}, element('tr', {}, headings)), element('tbody', {}, body));
}

const action = (text, onclick) => element('button', { className: 'danger change', onclick }, text);

const aboutWrongHits = ({ label, mismatches, mismatchKey, mismatchAt }) =>
  mismatches > 0 && label + ' has had ' + plural(mismatches, 'wrong hit') + ', the last on "' + mismatchKey + '" at ' + new Date(mismatchAt).toLocaleString() + '.';

function setMode(of, mode, name) {
  const subject = name ?? (of === 'cache' ? 'The cache' : 'Rate limiting');
  const isSwitchedOn = (method) => of === 'cache' && mode === 'on' && method.mode !== 'on' && method.label === (name ?? method.label);
  const wrong = state.overview.methods.filter(isSwitchedOn).map(aboutWrongHits).filter(Boolean);
  const question = (name === undefined || wrong.length > 0) && [...wrong, 'Set ' + (name ?? subject.toLowerCase()) + ' to "' + mode + '" on every node?'].join('\n');
  return change(question, 'mode', { of, mode, name }, subject + ' is now ' + mode + ': it ' + MEANING[mode] + '. Nodes of release 0.3 do not follow a mode.');
}

function modeButtons(of, text) {
  const { modes, readOnly } = state.overview;
  const button = (mode) => element('button', { ariaPressed: mode === modes[of].mode, disabled: readOnly, onclick: () => setMode(of, mode) }, mode);
  return element('div', { className: 'modes', role: 'group', ariaLabel: text }, element('span', { className: 'quiet' }, text), MODES.map(button));
}

function modeMenu(of, name, current) {
  const options = MODES.map((mode) => element('option', { defaultSelected: mode === current }, mode));
  const onchange = ({ target }) => setMode(of, target.value, name);
  return element('select', { ariaLabel: 'Mode of ' + name, className: current === 'on' ? '' : 'changed', disabled: state.overview.readOnly, onchange }, options);
}

function notices({ problem, silent, modes, exempt, nodes, methods }) {
  const wrong = methods.map(aboutWrongHits).filter(Boolean);
  const own = (of) => Object.entries(modes[of].except).map(([name, mode]) => name + ' is ' + mode + '.').join(' ');
  return [
    problem && 'These figures are of one node only. ' + problem,
    silent > 0 && plural(silent, 'node') + ' did not answer.',
    ...nodes.map(({ name, faults }) => faults.length > 0 && name + ' is failing: ' + faults.join(', ') + '. Its log names the cause and the remedy.'),
    wrong.length > 0 && wrong.slice(0, 3).join(' ') + ' A write has not evicted such an entry, or its key leaves out something that it depends on. Fix that, and then delete the old entries.',
    methods.some(({ missReasons }) => missReasons.unreadable) && 'Some entries were unreadable. If a node\'s log names a class, add it to the module\'s "classes".',
    modes.cache.mode === 'off' && 'The cache is off: every call runs its method.',
    modes.cache.mode === 'shadow' && 'The cache is in shadow mode: every call runs its method, and the figures show what caching would do.',
    modes.cache.mode !== 'on' && exempt.length > 0 && 'Only their own mode reaches these, since they must not run twice: ' + exempt.join(', ') + '.',
    own('cache'),
    modes.limits.mode !== 'on' && 'Rate limits are ' + (modes.limits.mode === 'off' ? 'off' : 'in shadow mode') + ', and refuse nobody.',
    own('limits') && 'Rate limits: ' + own('limits'),
  ].filter(Boolean);
}

/** A sample is each label's calls a second since the last poll. A node that came or went would distort it. */
function addSample(now) {
  const fleetOf = ({ nodes }) => nodes.map(({ name, startedAt }) => name + startedAt).join();
  const before = state.polled;
  state.polled = now;
  if (!before || fleetOf(before) !== fleetOf(now)) return;
  const seconds = (now.at - before.at) / 1000;
  const old = new Map(before.methods.map((method) => [method.label, method]));
  const rates = now.methods.map((method) => {
    const from = old.get(method.label) ?? { hits: 0, misses: 0, bypasses: 0 };
    const hits = method.hits - from.hits;
    return { label: method.label, hit: hits / seconds, miss: (callsOf(method) - callsOf(from) - hits) / seconds };
  });
  state.samples = [...state.samples.slice(1 - SAMPLES), { at: now.at, rates: rates.filter(({ hit, miss }) => hit + miss > 0) }];
}

function renderChart() {
  const bars = state.samples.map(({ rates }) => rates.filter(({ label }) => label === (state.charted ?? label)));
  const heights = bars.map((rates) => [sumOf(rates, 'hit'), sumOf(rates, 'miss')]);
  const peak = Math.max(0, ...heights.map(([hit, miss]) => hit + miss));
  const width = 600 / Math.max(30, bars.length);
  const rect = (name, at, below, size) => {
    const made = document.createElementNS('http://www.w3.org/2000/svg', 'rect');
    const place = { class: name, x: at * width, width: width * 0.85, y: 100 - (100 * (below + size)) / peak, height: (100 * size) / peak };
    for (const [attribute, value] of Object.entries(place)) made.setAttribute(attribute, value);
    return made;
  };
  $('chart').replaceChildren(...(peak > 0 ? heights : []).flatMap(([hit, miss], at) => [rect('hit', at, 0, hit), rect('miss', at, hit, miss)]));
  $('charted').textContent = state.charted ?? 'All methods';
  $('scale').textContent = peak > 0 ? 'Up to ' + Number(peak.toPrecision(3)) + ' calls a second, since ' + timeOf(state.samples[0].at) : 'No calls since this page was opened';
}

function renderMethods({ methods, misses }) {
  const all = Object.fromEntries(['hits', 'misses', 'bypasses', 'timeSaved', 'size'].map((name) => [name, sumOf(methods, name)]));
  const totals = { 'Hit ratio': ratioOf(all), Calls: count(callsOf(all)), 'Time saved': duration(all.timeSaved), Memory: bytes(all.size) };
  show('totals', Object.entries(totals).map(([name, value]) => element('div', {}, element('span', { className: 'quiet' }, name), element('strong', {}, value))));
  renderChart();
  const choose = (label) => () => {
    state.charted = state.charted === label ? undefined : label;
    render();
  };
  const reasons = ({ missReasons, bypassReasons, mismatches, mismatchPath }) => [
    Object.entries({ ...missReasons, ...bypassReasons }).sort(([, a], [, b]) => b - a).map(([name, number]) => name + ' ' + count(number)).join(', '),
    mismatches > 0 && element('div', { className: 'wrong' }, plural(mismatches, 'wrong hit') + (mismatchPath ? ', the last at ' + mismatchPath : '')),
  ];
  const filter = $('method-filter').value.toLowerCase();
  const shown = methods.filter(({ label }) => label.toLowerCase().includes(filter));
  show('method-table', table(shown, methods.length > 0 ? 'No method has that name.' : 'Nothing is cached yet. Put @Cached() on a method, and it appears here.', [
    ['Method', 'text', ({ label }) => element('button', { className: 'link', ariaPressed: label === state.charted, onclick: choose(label) }, label)],
    ['Mode', '', ({ label, mode }) => modeMenu('cache', label, mode)],
    ['Hit ratio', 'number', ratioOf],
    ['Hits', 'number', ({ hits }) => count(hits)],
    ['Misses', 'number', (method) => count(method.misses)],
    ['Bypasses', 'number', ({ bypasses }) => count(bypasses)],
    ['Time saved', 'number', ({ timeSaved }) => duration(timeSaved)],
    ['Entries', 'number', ({ entries }) => count(entries)],
    ['Memory', 'number', ({ size }) => bytes(size)],
    ['Reasons', 'text', reasons],
  ]));
  const labels = new Set(state.charted === undefined ? shown.map(({ label }) => label) : [state.charted]);
  show('miss-table', table(misses.filter(({ label }) => labels.has(label)).slice(0, 25), 'None.', [
    ['Time', '', ({ at }) => timeOf(at)],
    ['Method', 'text', ({ label }) => label],
    ['Key', 'text', ({ key }) => key],
    ['Tenant', 'text', ({ tenant }) => tenant],
    ['Reason', 'text', ({ reason, cause }) => reason + (cause ? ' by the ' + Object.entries(cause)[0].join(' ') : '')],
    ['Node', 'text', ({ node }) => node],
  ]));
}

function render() {
  const { overview } = state;
  if (!overview) return;
  const { nodes, store, modes, refusals } = overview;
  document.body.classList.toggle('read-only', overview.readOnly);
  $('summary').textContent = plural(nodes.length, 'node') + (store ? ' on ' + store : ', with no shared store') + (overview.readOnly ? '. Read only.' : '');
  show('cache-mode', modeButtons('cache', 'Mode'));
  show('notices', notices(overview).map((text) => element('p', {}, text)));
  renderMethods(overview);
  const rules = new Set([...Object.keys(modes.limits.except), ...overview.rules]);
  const ruleMenu = (name) => element('label', {}, name + ' ', modeMenu('limits', name, Object.hasOwn(modes.limits.except, name) ? modes.limits.except[name] : modes.limits.mode));
  show('limit-modes', modeButtons('limits', 'Mode of all limits'), element('div', { className: 'modes' }, [...rules].sort().map(ruleMenu)));
  show('refusal-table', table(refusals.slice(0, 25), 'None.', [
    ['Time', '', ({ at }) => timeOf(at)],
    ['Key', 'text', ({ key }) => key],
    ['Rule', 'text', ({ name }) => name],
    ['Limit', 'number', ({ limit }) => count(limit)],
    ['Outcome', 'text', ({ shadow, retryAfterMs }) => (shadow ? 'let through in shadow mode' : 'told to wait ' + duration(retryAfterMs))],
  ]));
  show('node-table', table(nodes, 'None.', [
    ['Node', 'text', ({ name }) => name],
    ['Started', 'text', ({ startedAt }) => new Date(startedAt).toLocaleString()],
    ['Mode', '', (node) => node.modes.cache.mode],
    ['Health', '', ({ faults }) => (faults.length > 0 ? 'failing: ' + faults.join(', ') : 'healthy')],
    ['Entries', 'number', ({ entries }) => count(entries)],
    ['Memory', 'number', ({ size }) => bytes(size)],
  ]));
}

async function refresh(isPoll = false) {
  const overview = { ...(await ask('GET', 'overview')), at: Date.now() };
  if ($('cache').length === 0) $('cache').append(...overview.caches.map((name) => new Option(name, name, false, name === overview.cache)));
  $('cache').hidden = overview.caches.length < 2;
  if (overview.cache !== $('cache').value) return;
  if (isPoll) addSample(overview);
  state.overview = overview;
  render();
}

const field = (form, name) => $(form).elements[name].value || undefined;
const ofTenant = (tenant) => (tenant === undefined ? ' of no tenant' : ' of the tenant "' + tenant + '"');
const deletion = (what, query) => change('Delete ' + what + ' on every node?', 'delete', query, 'Deleted ' + what + '.');
const andMore = (hasMore) => hasMore && element('p', { className: 'quiet' }, 'There are more. The hybrid-cache command lists them all.');

async function findEntries(cursor) {
  if (cursor === undefined) Object.assign(state, { entries: [], search: { prefix: field('find', 'prefix'), tenant: field('find', 'tenant') } });
  const { search } = state;
  const page = await ask('GET', 'entries', { ...search, cursor });
  if (state.search !== search) return;
  const { prefix, tenant } = search;
  state.entries = state.entries.concat(page.entries).sort((a, b) => a.key.localeCompare(b.key));
  Object.assign($('more'), { hidden: page.cursor === undefined, onclick: () => findEntries(page.cursor).catch(fail) });
  const all = tenant === undefined ? 'every entry' : 'every entry' + ofTenant(tenant);
  Object.assign($('delete-found'), {
    hidden: prefix !== undefined && !prefix.endsWith(':'),
    textContent: prefix !== undefined ? 'Delete this prefix' : tenant === undefined ? 'Clear the cache' : 'Clear this tenant',
    onclick: () => prefix === undefined
      ? change('Delete ' + all + '? Each will be loaded again.', 'clear', { tenant }, 'Deleted ' + all + '.')
      : deletion('the keys that start with "' + prefix + '"' + ofTenant(tenant), { startsWith: prefix, tenant }),
  });
  show('entry-table', table(state.entries, page.cursor === undefined ? 'No such entry.' : 'None so far.', [
    ['Key', 'text', ({ key }) => key],
    ['Tenant', 'text', (entry) => entry.tenant],
    ['Age', 'number', ({ age }) => age !== undefined && duration(age)],
    ['Expires in', 'number', ({ stale, timeLeft }) => (stale ? 'stale' : timeLeft === null ? 'never' : duration(timeLeft))],
    ['Size', 'number', ({ size }) => bytes(size)],
    ['Tags and tables', 'text', ({ tags, tables }) => [...tags, ...tables].join(', ')],
    ['', '', (entry) => action('Delete', () => change(false, 'delete', { key: entry.key, tenant: entry.tenant }, 'Deleted "' + entry.key + '".'))],
  ]));
}

async function findLocks() {
  const { items, hasMore } = await ask('GET', 'locks');
  const holder = ({ host, pid, since, timeLeft }) =>
    element('div', {}, host === undefined ? 'a node that does not answer, or is of 0.3' : host + ', process ' + pid, since && ', since ' + timeOf(since), ', ' + duration(timeLeft) + ' left');
  show('lock-table', table(items, 'Nobody holds a lock.', [
    ['Lock', 'text', ({ key }) => key],
    ['Held by', 'text', ({ holders }) => holders.map(holder)],
    ['Permits', 'number', ({ permits }) => count(permits)],
    ['Waiting', 'number', ({ waiting }) => count(waiting)],
  ]), andMore(hasMore));
}

async function findLimits() {
  const { items, hasMore } = await ask('GET', 'limits', { containing: field('find-client', 'containing') });
  const stateOf = ({ blockedUntil, lastRefusal }) =>
    blockedUntil ? 'blocked until ' + new Date(blockedUntil).toLocaleString() : lastRefusal && (lastRefusal.shadow ? 'would have been refused at ' : 'refused at ') + timeOf(lastRefusal.at);
  show('limit-table', table(items, 'No such client is counted.', [
    ['Key', 'text', ({ key }) => key],
    ['Rule', 'text', ({ name, algorithm, window }) => [name, algorithm, typeof window === 'number' ? duration(window) : window].filter(Boolean).join(', ')],
    ['Count', 'number', (limit) => count(limit.count) + (limit.lastRefusal ? ' of ' + count(limit.lastRefusal.limit) : '')],
    ['State', 'text wrong', stateOf],
    ['', '', ({ key, id }) => action('Unblock', () => change(false, 'unblock', { key, id }, 'Unblocked "' + key + '".'))],
  ]), andMore(hasMore));
}

const fail = (error) => say(error.message, true);

/** These search the store, so they run when they are asked for, and not at each poll. */
function loadTab() {
  const names = Array.from(document.querySelectorAll('section'), ({ dataset }) => dataset.tab);
  const tab = names.find((name) => '#' + name === location.hash) ?? names[0];
  for (const section of document.querySelectorAll('section')) section.hidden = section.dataset.tab !== tab;
  for (const link of document.querySelectorAll('nav a')) link.ariaCurrent = link.hash === '#' + tab ? 'page' : null;
  return { entries: findEntries, locks: findLocks, limits: findLimits }[tab]?.().catch(fail);
}

function reload(event) {
  event.preventDefault();
  say('');
  return loadTab();
}

window.onhashchange = $('find').onsubmit = $('find-client').onsubmit = document.querySelector('[data-reload]').onclick = reload;
$('method-filter').oninput = render;
$('cache').onchange = (event) => {
  Object.assign(state, { overview: undefined, polled: undefined, samples: [], charted: undefined });
  Promise.all([refresh(), reload(event)]).catch(fail);
};
$('delete').onsubmit = (event) => {
  event.preventDefault();
  const [kind, name, tenant] = [field('delete', 'kind'), field('delete', 'name'), field('find', 'tenant')];
  deletion('the ' + kind + ' "' + name + '"' + ofTenant(tenant), { [kind]: name, tenant });
};

loadTab();
for (;;) {
  if (!document.hidden) await refresh(true).catch((error) => show('notices', element('p', {}, 'These figures are out of date. ' + error.message)));
  await new Promise((resolve) => setTimeout(resolve, POLL));
}
`;
