// The kinds of argument that a generated method takes. Each names a row, and all but one can be reused for the next.
import { EventEmitter } from 'node:events';

class Query {
  id = 0;
  tally = 0;
}

class Entity extends Query {
  async validate() {}
}

/** Stands for a database connection, which a method must get as the very object. */
const connection = new EventEmitter();

/** How often anything has looked into one of the rows of a `large` argument. */
export const looks = { count: 0 };
const counting = { ownKeys: (row) => (looks.count++, Reflect.ownKeys(row)) };
let rows;

const field = (create) => ({ create, write: (arg, id) => (arg.id = id), read: ({ id }) => id });

export const ARGUMENTS = {
  number: { read: Number },
  plain: field(() => ({ id: 0, tally: 0 })),
  instance: field(() => new Query()),
  signal: field(() => ({ id: 0, signal: new AbortController().signal })),
  large: field(() => ({
    id: 0,
    rows: (rows ??= Array.from({ length: 50_000 }, (_, id) => new Proxy({ id }, counting))),
  })),
  connection: {
    ...field(() => ({ id: 0, connection })),
    read: (arg) => (arg.connection === connection ? arg.id : 'a copy of the connection'),
  },
  nested: {
    create: () => ({ filter: { any: [new Query()] }, tally: 0 }),
    write: (arg, id) => (arg.filter.any[0].id = id),
    read: (arg) => arg.filter.any[0].id,
  },
  list: { create: () => [], write: (arg, id) => arg.splice(0, 1, id), read: ([id]) => id },
  date: {
    create: () => new Date(0),
    write: (arg, id) => arg.setUTCDate(id),
    read: (arg) => arg.getUTCDate(),
  },
  map: {
    create: () => new Map(),
    write: (arg, id) => arg.set('id', id),
    read: (arg) => arg.get('id'),
  },
  set: {
    create: () => new Set(),
    write: (arg, id) => (arg.clear(), arg.add(id)),
    read: ([id]) => id,
  },
  url: {
    create: () => new URL('https://shop.test/'),
    write: (arg, id) => arg.searchParams.set('id', id),
    read: (arg) => Number(arg.searchParams.get('id')),
  },
  bytes: { create: () => Buffer.alloc(1), write: (arg, id) => (arg[0] = id), read: ([id]) => id },
};

export const BASIC_KINDS = Object.keys(ARGUMENTS);
ARGUMENTS.entity = field(() => new Entity());
ARGUMENTS.job = field(() => ({
  id: 0,
  amount: 100,
  queue: ['a', 'b', 'c', 'd', 'e', 'f'],
  todo: new Set([1, 2, 3]),
  owners: new Map([1, 2, 3].map((id) => [id, 'nobody'])),
  report: [],
}));
ARGUMENTS['job with a signal'] = field(() => ({
  ...ARGUMENTS.job.create(),
  ...ARGUMENTS.signal.create(),
}));

/** What a method does to a `job` after its first `await`. */
export const LATE_EDITS = {
  reports: (job, id) => void job.report.push(id),
  'adds a member': (job, id) => void job.todo.add(`child of ${id}`),
  'adds an entry': (job, id) => void job.owners.set(`child of ${id}`, 'method'),
  'sets a field': (job) => void (job.isDone = true),
};

/** What it does before that. Each gives what the method has seen. */
export const METHODS_EDITS = {
  ...LATE_EDITS,
  'adds a fee': (job) => (job.amount += 5),
  'takes an item': (job) => job.queue.shift(),
  'takes a member': (job, id) => job.todo.delete(id),
  'takes an entry': (job, id) => job.owners.delete(id),
  'changes an entry': (job, id) => void job.owners.set(id, 'method'),
};

/** All that a method can do. One that reads what another sets late would see that under a lock, by design, so it is drawn apart. */
export const EDITS = { ...METHODS_EDITS, 'reads a field': (job) => job.isDone };

/** What a caller does to a `job` before each call. */
export const CALLERS_EDITS = {
  'resets the amount': (job) => (job.amount = 100),
  'sets the amount': (job, id) => (job.amount = id),
  'adds an item': (job, id) => job.queue.push(id),
  'takes an item': (job) => job.queue.shift(),
  'adds a member': (job, id) => job.todo.add(id + 1),
  'takes a member': (job, id) => job.todo.delete(id),
  'changes an entry': (job, id) => job.owners.set(id, 'caller'),
  'takes an entry': (job, id) => job.owners.delete(id),
};

/** A `job` as text. Calls may start in any order, and so may add in any. */
export function stateOf({ todo, owners, report, ...rest }) {
  const sorted = (items) => [...items].map(String).sort();
  return JSON.stringify([rest, sorted(todo), sorted(owners), sorted(report)]);
}

/** The kinds that have a `tally`, to which methods add. */
export const WITH_TALLY = ['plain', 'instance', 'nested'];

/** The objects that callers have made, as against copies of them. */
export const made = new WeakSet();

/** The argument for a row: `reused` changed in place, or a new one. */
export function argumentFor(kind, id, reused) {
  const { create, write } = ARGUMENTS[kind];
  if (!create) return id;
  const arg = reused ?? create();
  write(arg, id);
  made.add(arg);
  return arg;
}
