import { ConflictException, Injectable, NotFoundException } from '@nestjs/common';
import { Cached, CacheEvict, WithLock } from 'nestjs-hybrid-cache';
import { Database } from '../database.js';
import { currentShop } from '../shops.js';

export interface Product {
  id: number;
  name: string;
  /** In cents. */
  price: number;
  stock: number;
}

const PRODUCTS = 'SELECT id, name, price, stock FROM goods WHERE shop = ?';
const LEAST_PRICE = 100;

/** It names no shop: the module's `tenant` option keeps the shops' entries apart. */
export const productKey = (id: number): string => `product:${id}`;

@Injectable()
export class ProductsService {
  constructor(private readonly database: Database) {}

  async find(id: number): Promise<Product> {
    const [product] = await this.database.query<Product>(
      `${PRODUCTS} AND id = ?`,
      currentShop(),
      id,
    );
    if (!product) throw new NotFoundException(`There is no product ${id}.`);
    return product;
  }

  search(text: string): Promise<Product[]> {
    return this.database.query(`${PRODUCTS} AND instr(lower(name), lower(?))`, currentShop(), text);
  }

  @Cached({ tags: ['prices'] })
  async cheapest(): Promise<Product> {
    return (await this.database.query<Product>(`${PRODUCTS} ORDER BY price`, currentShop()))[0];
  }

  /** Inside the transaction, `cheapest` sees the new prices, and the cache does not keep them. */
  @CacheEvict({ all: true })
  startSale(percent: number): Promise<Product> {
    return this.database.transaction(async () => {
      await this.database.query(
        'UPDATE goods SET price = round(price * ?) WHERE shop = ?',
        1 - percent / 100,
        currentShop(),
      );
      const cheapest = await this.cheapest();
      if (cheapest.price >= LEAST_PRICE) return cheapest;
      throw new ConflictException(
        `Rolled back: ${cheapest.name} would cost ${cheapest.price} cents.`,
      );
    });
  }

  @CacheEvict({ key: productKey, tags: ['prices'] })
  async setPrice(id: number, price: number): Promise<Product> {
    await this.database.query(
      'UPDATE goods SET price = ? WHERE shop = ? AND id = ?',
      price,
      currentShop(),
      id,
    );
    return this.find(id);
  }

  /** Reads, checks and writes. Without the lock, two callers could both take the last one. */
  @WithLock({ key: (id) => `stock:${currentShop()}:${id}` })
  @CacheEvict({ key: productKey, tags: ['prices'] })
  async reserve(id: number): Promise<{ left: number }> {
    const { stock } = await this.find(id);
    if (stock === 0) throw new ConflictException('Sold out.');
    await this.database.query(
      'UPDATE goods SET stock = ? WHERE shop = ? AND id = ?',
      stock - 1,
      currentShop(),
      id,
    );
    return { left: stock - 1 };
  }
}
