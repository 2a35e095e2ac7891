import { ConflictException, Injectable, NotFoundException } from '@nestjs/common';
import { CacheEvict, WithLock } from 'nestjs-hybrid-cache';
import { Database } from '../database.js';

export interface Product {
  id: number;
  name: string;
  /** In cents. */
  price: number;
  stock: number;
}

export const productKey = (id: number): string => `product:${id}`;

@Injectable()
export class ProductsService {
  constructor(private readonly database: Database) {}

  async find(id: number): Promise<Product> {
    const [product] = await this.database.query<Product>('SELECT * FROM products WHERE id = ?', id);
    if (!product) throw new NotFoundException(`There is no product ${id}.`);
    return product;
  }

  search(text: string): Promise<Product[]> {
    return this.database.query('SELECT * FROM products WHERE instr(lower(name), lower(?))', text);
  }

  @CacheEvict({ key: productKey })
  async setPrice(id: number, price: number): Promise<Product> {
    await this.database.query('UPDATE products SET price = ? WHERE id = ?', price, id);
    return this.find(id);
  }

  /** Reads, checks and writes. Without the lock, two callers could both take the last one. */
  @WithLock({ key: (id) => `stock:${id}` })
  @CacheEvict({ key: productKey })
  async reserve(id: number): Promise<{ left: number }> {
    const { stock } = await this.find(id);
    if (stock === 0) throw new ConflictException('Sold out.');
    await this.database.query('UPDATE products SET stock = ? WHERE id = ?', stock - 1, id);
    return { left: stock - 1 };
  }
}
