// What the benchmark caches. Each function makes a new value, as a query would.
import { flat, VALUE } from './common.mjs';

export class Customer {
  constructor(fields) {
    this.id = fields.id;
    this.name = fields.name;
    this.email = fields.email;
  }
}

export class Order {
  constructor(fields) {
    this.id = fields.id;
    this.total = fields.total;
    this.number = fields.number;
    this.status = fields.status;
    this.note = fields.note;
    this.createdAt = new Date(fields.createdAt);
    this.labels = fields.labels;
    this.customer = new Customer(fields.customer);
  }
}

const STATUSES = ['paid', 'shipped', 'pending', 'refunded'];

function rows(count) {
  const list = Array.from({ length: count }, (_, index) => ({
    id: 100_000 + index,
    total: 12.5 + index * 3.07,
    number: `ORD-2030-${100_000 + index}`,
    status: STATUSES[index % 4],
    note: index % 3 === 0 ? 'Leave it with the neighbour' : null,
    createdAt: new Date(1_896_084_000_000 + index * 61_000).toISOString(),
    labels: ['web', index % 2 ? 'gift' : 'express'],
    customer: { id: 500 + index, name: `Customer ${index}`, email: `c${index}@example.com` },
  }));
  return JSON.parse(flat(JSON.stringify(list)));
}

const PROSE = 'Čaj se louhuje tři minuty — „ne déle“, jinak zhořkne. お茶は三分で十分です。';
let serial = 0;

/** 40 blocks of three types. Which optional fields a block has differs between documents. */
function document() {
  const has = (one) => (Math.imul(++serial, 0x9e3779b1) >>> 8) % one === 0;
  const makers = [
    (index) => ({
      type: 'paragraph',
      text: PROSE.repeat(1 + (index % 4)),
      ...(has(3) && { align: 'right' }),
      ...(has(4) && { marks: ['bold'] }),
    }),
    (index) => ({
      type: 'image',
      url: `https://example.com/${index}.jpg`,
      width: 800,
      ...(has(2) && { caption: 'Čajová konvice' }),
    }),
    (index) => ({
      type: 'list',
      items: ['First', 'Second', `Item ${index}`],
      ...(has(2) && { ordered: true }),
    }),
  ];
  const blocks = Array.from({ length: 40 }, (_, index) => ({
    id: `b${index}`,
    ...makers[has(2) ? 0 : 1 + (index % 2)](index),
  }));
  return JSON.parse(flat(JSON.stringify({ title: 'On tea', blocks })));
}

/** 200 ids as keys, and other ids in each dictionary. */
function dictionary() {
  const entries = Array.from({ length: 200 }, (_, index) => [
    `sku_${++serial}`,
    { price: 9.5 + index, stock: index, active: true },
  ]);
  return JSON.parse(flat(JSON.stringify(Object.fromEntries(entries))));
}

export const VALUES = {
  document,
  dictionary,
  small: () => structuredClone(VALUE),
  order: () => new Order(rows(1)[0]),
  rows: () => rows(50),
  entities: () => rows(50).map((row) => new Order(row)),
};
