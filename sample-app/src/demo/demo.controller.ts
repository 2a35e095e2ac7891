import { readFile } from 'node:fs/promises';
import {
  BadRequestException,
  Body,
  Controller,
  Get,
  Header,
  Post,
  Put,
  Sse,
  type MessageEvent,
} from '@nestjs/common';
import { CacheMismatchError, CacheService, type WriteResult } from 'nestjs-hybrid-cache';
import { bufferTime, filter, map, type Observable } from 'rxjs';
import { Database, DATABASE_MODES } from '../database.js';
import { productKey, ProductsService } from '../products/products.service.js';
import { currentShop } from '../shops.js';

const readPublic = (name: string): Promise<string> =>
  readFile(new URL(`../../public/${name}`, import.meta.url), 'utf8');

/** The page at `/` and its switches. Leave this out of a real app: anyone can use them. */
@Controller()
export class DemoController {
  constructor(
    private readonly cache: CacheService,
    private readonly database: Database,
    private readonly products: ProductsService,
  ) {}

  @Get()
  page(): Promise<string> {
    return readPublic('index.html');
  }

  @Get('demo/page.js')
  @Header('Content-Type', 'text/javascript')
  script(): Promise<string> {
    return readPublic('page.js');
  }

  @Sse('demo/stream')
  stream(): Observable<MessageEvent> {
    return this.cache.events$.pipe(
      filter(({ type }) => type !== 'sweep'),
      map((event) => [
        event.type,
        'key' in event && event.key,
        event.tenant,
        'path' in event && `at ${event.path}`,
        'layer' in event && event.layer,
        'stale' in event && event.stale && 'stale',
      ]),
      map((words) => words.filter(Boolean).join(' ')),
      bufferTime(250),
      map((events) => ({
        data: { events, stats: this.cache.stats(), database: this.database.mode },
      })),
    );
  }

  @Put('demo/database')
  setMode(@Body('mode') mode: unknown): void {
    const known = DATABASE_MODES.find((candidate) => candidate === mode);
    if (!known) throw new BadRequestException(`The mode is one of: ${DATABASE_MODES.join(', ')}.`);
    this.database.mode = known;
  }

  @Post('demo/expire')
  expire(): Promise<WriteResult> {
    return this.cache.expire(productKey(1));
  }

  /** The mistake that `verify` is there to find. */
  @Post('demo/change-without-eviction')
  async changeWithoutEviction(): Promise<void> {
    const sql = 'UPDATE goods SET price = price + 10 WHERE shop = ? AND id = 1';
    await this.database.query(sql, currentShop());
  }

  /** Checks product 1 now, so that the page need not wait for a sample to meet it. */
  @Post('demo/verify')
  async verify(): Promise<{ path?: string }> {
    try {
      await this.cache.getOrSet(productKey(1), () => this.products.find(1), { verify: 'strict' });
      return {};
    } catch (error) {
      if (error instanceof CacheMismatchError) return { path: error.path };
      throw error;
    }
  }

  @Post('demo/drop-l1')
  dropL1(): Promise<WriteResult> {
    return this.cache.clear({ l2: false });
  }
}
