"""The words of column names, in English and the main European languages.

They are in lower case and without accents. A phrase is run together: "plugin" stands for "plug in" too.
"""


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


# When.
DATE = _words("date day datum dato dag tag jour fecha dia data paiva paivamaara pvm dt")
HOUR = _words("hour hours hr he heure heures hora horas ora ore stunde uur timme timer tunti godzina godz hodina")
PERIOD = _words("period periods periode periodo interval intervall intervalo quarter slot block mtu sp isp okres")
TIME = DATE | HOUR | PERIOD | _words("time times timestamp stamp datetime ts zeit uhrzeit zeitpunkt zeitstempel tid")
TIME |= _words("tidspunkt tidpunkt tijd tijdstip aika czas cas temps tiempo tempo horodatage orario utc gmt local unix")
START = _words("""
    start starts started starting startet startad gestart begin begins began beginn beginning anfang debut inicio
    inizio comienzo aloitus alku alkoi poczatek rozpoczecie rozpoczecia zacatek zahajeni
""")
END = _words("""
    end ends ended ending ende beendet einde eind geeindigd stop stopp stopped stoppet gestopt finish finished
    complete completed completion fin final fine fim termino slut slutt sluttet avsluttet afsluttet avslutad loppu
    lopetus paattyi paattymis koniec zakonczenie zakonczenia konec ukonceni
""")
FROM = _words("from von fra fran van vanaf desde dal dalle od alkaen")
TO = _words("to until till til bis tot hasta ate alle do asti")
CREATED = _words("created opened erstellt")
REVISED = _words("updated modified published publish publication created issued retrieved")
YEAR, MONTH = _words("year jahr annee ano anno jaar ar vuosi rok"), _words("month monat mois mes mese maand maned")
ZONE = _words("timezone tz zone zeitzone fuseau tidssone tidszon tidszone tijdzone aikavyohyke offset")
REPEATED = _words("repeated dst dstflag")

# A session.
PLUG_IN = _words("""
    plugin pluggedin plugged connect connected connection arrival arrive arrived ankunft einstecken eingesteckt
    angesteckt ansteck einsteck verbunden verbindung anschluss tilkoblet tilkobling tilsluttet tilslutning ankomst
    inkopplad inkoppling ansluten anslutning arrivee branchement connexion llegada conexion arrivo connessione
    aankomst aangesloten aansluit verbinding chegada ligacao przyjazd podlaczenie podlaczenia saapuminen kytketty
""")
PLUG_OUT = _words("""
    plugout pluggedout unplug unplugged disconnect disconnected disconnection depart departure departed abfahrt
    ausstecken ausgesteckt abgesteckt absteck aussteck getrennt frakoblet frakobling avreise afgang avresa urkopplad
    urkoppling frankopplad debranchement deconnexion salida desconexion partenza disconnessione vertrek losgekoppeld
    ontkoppeld partida saida odjazd wyjazd odlaczenie odlaczenia lahto irrotettu
""")
STATED = _words("""
    requested request stated planned scheduled expected estimated desired declared target geplant geplante gewunschte
    prevu prevue souhaite prevista previsto gepland geplande planlagt planerad onsket
""")
CHARGING = _words("""
    charge charging charged lade laden ladung ladevorgang laad lading ladning ladd laddning opladning recharge carga
    recarga ricarica carica carregamento lataus ladowania ladowanie nabijeni
""")
DONE = _words("done full")
STAY = _words("""
    session total park parking parked stay dwell sojourn occupied occupancy occupation stand gesamt aufenthalt sitzung
    stationnement totale sesion estancia sessione sosta sessie totaal parkeer sessao sesji
""")
IDLE = _words("idle overstay blocking")
DURATION = _words("duration length dauer duree duracion durata duracao duur varighet varighed kesto trwania doba")
ENERGY = _words("""
    energy energie energia energi kwh wh mwh consumption consumed consommation consumo verbrauch verbruik forbruk
    forbrug forbrukning kulutus zuzycie spotreba delivered lademenge strommenge
""")
AMOUNT = _words("volume usage quantity menge charged geladen")
METER = _words("meter zahler zahlerstand compteur meterstand malerstand")
NOT_ENERGY = _words("""
    price cost costs fee fees preis kosten prix cout precio coste prezzo costo prijs pris tariff tarif rate perkwh perwh
    request requested saving savings capacity size soc km mi mile miles efficiency co emissions
""")
POWER = _words("power pmax kw leistung puissance potencia potenza vermogen effekt teho moc vykon")
MOST = _words("max maximum maximal maximale pmax peak rated nominal")
STATION = _words("""
    station charger chargepoint chargebox cp cpid evse wallbox ladestation ladepunkt ladesaule borne pdc cargador
    estacion colonnina stazione laadpaal laadpunt lader ladestasjon laddare laddpunkt posto stacja
""")
ABOUT_A_STATION = _words("""
    is has type model address status owner vendor manufacturer firmware version level count group city country
""")
IDENTIFIER = _words("id no nr number nummer numero uuid")
WHOSE = _words("user driver customer vehicle car rfid card tag site location connector port nutzer fahrzeug standort")
SESSION = _words("session transaction event sitzung transaktion sessie sesion sessione")

# Whose session it is, and where.
NAME = _words("name navn namn naam nom nombre nome nimi nazwa nazev code key ref uid")
DRIVER = _words("""
    user username driver employee resident tenant member nutzer benutzer fahrer mitarbeiter utilisateur conducteur
    usuario conductor utente conducente utilizador condutor motorista gebruiker bestuurder bruker bruger anvandare
    forare sjafor kayttaja kuljettaja uzytkownik uzytkownika kierowca kierowcy uzivatel uzivatele ridic
""")
TOKEN = _words("""
    rfid idtag tagid card token badge authid emaid karte karten carte tarjeta tessera cartao pas laadpas brikke kort
""")
VEHICLE = _words("""
    vehicle car vin evid evccid plate fahrzeug kennzeichen vehicule vehiculo veicolo veiculo voertuig kenteken kjoretoy
    koretoj fordon ajoneuvo pojazd pojazdu vozidlo vozidla
""")
CUSTOMER = _words("customer account kunde kunden kund client cliente klant asiakas zakaznik")
SITE = _words("""
    site installation garage facility depot carpark standort anlage liegenschaft tiefgarage parkhaus sitio instalacion
    emplazamiento sito impianto instalacao installatie installasjon anlegg anlaeg anlaggning garasje borettslag kohde
    obiekt instalace
""")
LOCATION = _words("""
    location building property ort gebaude lieu emplacement ubicacion localizacion ubicazione luogo sede localizacao
    locatie lokasjon lokation lokalitet sted sijainti lokalizacja lokalita misto
""")
CONNECTOR = _words("connector port socket outlet")
BAY = CONNECTOR | _words("""
    bay space spot slot stall floor level row evse evses stellplatz parkplatz platz ebene etage place plaza posto plek
    parkeerplaats plass parkeringsplass plads plats paikka miejsce
""")
ABOUT_AN_OWNER = _words("""
    is has type typ tipo art kind category class group gruppe role model modell make brand year colour color status
    count owner host operator city country state region county zip postal postcode lat latitude lon lng long longitude
    gps geo coordinates comment note notes rating limit battery odometer mileage payment credit
""")

# A price.
PRICE = _words("""
    price prices pris priser preis preise prix precio precios prezzo preco prijs prijzen hinta cena tariff tarif
    tarifa tariffa tarief rate lmp lbmp rrp spp pun rce hoep mcp spot elspot dayahead
""")
PART_OF_PRICE = _words("loss losses congestion export feedin outgoing einspeisung injection teruglevering")
QUANTITY = _words("volume demand load consumption generation production traded menge energy energia volumen wolumen mw")
AREA = _words("area zone region node country omrade gebiet zona bzn")
SUMMARY = _words("""
    total totals sum subtotal average avg mean min max minimum maximum peak offpeak base summe gesamt mittelwert
    durchschnitt totaal totale totalt gemiddelde moyenne media promedio gjennomsnitt yhteensa razem suma
""")

# A grid fee.
FEE = _words("""
    fee fees surcharge levy toll tou duos nettleie energiledd nettarif nettariff transport natavgift overforingsavgift
    avgift afgift netzentgelt netzentgelte entgelt arbeitspreis gebuhr nettarief turpe acheminement peaje peajes
    siirtomaksu oplata distribuce
""")
FIXED_FEE = _words("kw kva standing fixed capacity demand fastledd kapasitetsledd effektledd grundpreis leistungspreis")

# A building's load.
LOAD = (
    ENERGY
    | POWER
    | _words("""
    load baseload demand usage import last lastgang grundlast grunnlast bezug wirkleistung belastning volum volume
    maengde mengde afname soutirage
""")
)
NOT_LOAD = _words("""
    reactive reaktiv blindleistung blindarbeit kvar kvarh kva kvah factor voltage temperature status quality
""")
EXPORT = _words("export exported feedin einspeisung injection teruglevering eksport innmating")
CUMULATIVE = METER - {"meter"} | _words("cumulative cumulated reading readings register index counter total stand")
METERING_POINT = _words("meter meteringpoint mpan mprn ean nmi pod malepunkt malepunktid maler zahlpunkt matpunkt")

# Units.
PER_MWH = {"mwh": 1.0, "kwh": 1e3}
SECONDS = dict.fromkeys(_words("h hr hrs hour hours std stunden heures horas ore uur uren timer timmar"), 3600)
SECONDS |= dict.fromkeys(_words("min mins minute minutes minuten minutos minuti minutter minuter"), 60)
SECONDS |= dict.fromkeys(_words("s sec secs second seconds sek sekunden secondes segundos secondi seconden"), 1)
CURRENCIES = {code: code.upper() for code in _words("eur gbp usd chf dkk nok sek pln czk huf ron bgn aud cad nzd jpy")}
CURRENCIES |= {"euro": "EUR", "euros": "EUR", "zl": "PLN", "kc": "CZK", "ft": "HUF", "lei": "RON", "$": "$", "kr": "kr"}
# Hundredths, each with the currency that it implies.
CENTS: dict[str, str | None] = {"p": "GBP", "pence": "GBP", "ore": "kr", "oere": "kr", "rp": "CHF", "rappen": "CHF"}
CENTS |= {"eurocent": "EUR", "eurocents": "EUR", "eurct": "EUR", "snt": "EUR", "gr": "PLN"}
CENTS |= dict.fromkeys(_words("c ct cts cent cents centimes centimos"))
UNITS = frozenset([*PER_MWH, *CURRENCIES, *CENTS, *SECONDS, "wh", "kw", "w", "mw", "per"])
FORMATS = _words("dd mm yyyy yy hh ss tt jjjj aaaa utc gmt cet cest local time")

# Words that mean nothing here, but occur in compounds with the others.
FILLERS = _words("""
    in at of de du delivery settlement market valid value point cet cest eet eest mez mesz net gross sale strom el opr
    trading applicable effective
""")
