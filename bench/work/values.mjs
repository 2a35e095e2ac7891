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

export const VALUES = {
  small: () => structuredClone(VALUE),
  order: () => new Order(rows(1)[0]),
  rows: () => rows(50),
  entities: () => rows(50).map((row) => new Order(row)),
  large: () => rows(5000),
};
