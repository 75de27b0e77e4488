"""The twelve POI categories of Li, Niu and Liu, and the table that maps other names to them.

The default table holds words and phrases, so that it covers OpenStreetMap's tags and Overture's
thousand-odd names alike. In an English compound the last word says what the thing is (a
`pet_store` is a store, a `cooking_school` a school), so the phrase that ends last wins, and of
those the longest. Vague words such as "service" count only when no other word is known.
"""

import re
from collections.abc import Mapping

_DEFAULT_PHRASES = {
    "medical": """
        medical health healthcare hospital clinic clinical doctor physician dentist dentistry dental
        pharmacy chemist drugstore surgeon surgery medicine therapy therapist psychotherapist
        psychologist psychiatrist chiropractor acupuncture optometrist optician orthodontist
        orthopedist pediatrician pediatric podiatrist obstetrician endodontist periodontist nurse
        midwife nutritionist dietitian naturopathic hospice dialysis diagnostic rehabilitation
        treatment nursing_home emergency_room urgent_care family_practice laboratory_testing
        ear_nose_and_throat blood prenatal maternity fertility ambulance osteopathic oncologist
        neurologist cardiologist dermatologist gastroenterologist ophthalmologist endocrinologist
        audiologist rheumatologist radiologist urologist nephrologist pulmonologist allergist
        anesthesiologist pathologist cardiology gastroenterology clinical_laboratory surgical""",
    "hotel": """
        hotel motel hostel inn resort lodge lodging accommodation guest_house guesthouse chalet
        bed_and_breakfast campground camp_site caravan_site alpine_hut holiday_rental_home""",
    "restaurant": """
        restaurant cafe cafeteria coffee coffee_shop tea tea_room bar pub gastropub biergarten
        beer_garden brewery winery distillery bistro diner steakhouse bakery deli delicatessen food
        food_court food_truck eat_and_drink catering caterer dessert donut ice_cream ice_cream_shop
        sandwich_shop bagel_shop yoghurt_shop cupcake_shop pizza canteen lounge gelato
        pancake_house speakeasy""",
    "leisure": """
        leisure entertainment recreation cinema theatre theater theatrical nightclub club karaoke
        casino gambling arcade bowling gym fitness yoga pilates sport swimming golf tennis_court
        basketball_court pitch baseball soccer ice_rink skating climbing sauna spa massage venue
        gallery attraction amusement_park theme_park water_park zoo aquarium dance performing_art
        art_centre active_life tour jazz opera escape_room pool_billiard hiking marina""",
    "media": """
        media news newspaper magazine publisher publishing broadcasting radio radio_station
        television television_station advertising marketing public_relation film_production
        music_production recording_studio record_label telecommunication""",
    "education": """
        education educational school preschool kindergarten college university campus academy
        tutoring research research_institute laboratory science biotechnology childcare child_care
        day_care test_preparation""",
    "finance": """
        finance financial bank banking atm credit_union insurance investing investment mortgage loan
        lender accountant accounting bookkeeper tax tax_advisor trust bureau_de_change
        currency_exchange money_transfer stock_broker check_cashing pawnbroker""",
    "social_service": """
        social social_facility salon hair hairdresser barber beauty nail skin_care tattoo waxing
        laundry laundromat dry_cleaning cleaning tailor sewing shoe_repair locksmith photography
        photographer photo printing copyshop post_office post_box courier shipping lawyer law legal
        attorney litigation notary real_estate estate_agent property_management employment travel
        veterinarian veterinary groomer pet_sitting funeral charity non_profit food_bank
        homeless_shelter retirement_home assisted_living counseling counselor plumbing plumber
        electrician contractor mover event_planning storage recycling computer_repair handyman
        carpenter gardener roofing landscaping animal_shelter pet_boarding package_locker""",
    "shopping": """
        shop shopping store mall market marketplace supermarket grocery greengrocer convenience
        retail boutique kiosk outlet wholesale bookstore book clothes clothing fashion shoe jewelry
        jewellery florist gift furniture electronic hardware doityourself butcher fishmonger
        alcohol beverage confectionery chocolatier tobacco toy stationery newsagent cosmetic
        mobile_phone computer bicycle sporting_good beauty_supply dispensary supplement antique
        art_and_craft garden_centre second_hand fruit_and_vegetable home_decor home_and_garden
        sports_wear consignment wholesaler gardening""",
    "transport_hub": """
        transport_hub transportation transit airport aerodrome terminal heliport ferry port harbour
        bus_station bus_stop train_station railway railway_station subway subway_station metro
        metro_station rail_station coach_station tram_stop halt platform stop_position pier""",
    "transport_service": """
        transport_service fuel gas_station petrol_station service_station charging_station parking
        car auto automotive automobile vehicle motorcycle tire tyre body_shop towing taxi limo
        truck_rental bike_rental bicycle_rental bicycle_repair freight rest_area toll_booth
        oil_change_station""",
    "public_place": """
        public_place park garden playground plaza square beach library museum stadium arena
        monument memorial landmark fountain viewpoint picnic_site nature_reserve cemetery
        grave_yard community_center community_centre cultural_center convention auditorium church
        cathedral chapel mosque synagogue temple worship religious government townhall town_hall
        city_hall courthouse embassy police fire_station fire_department public_building toilet""",
}
_VAGUE_WORDS = {
    "service": "social_service",
    "agency": "social_service",
    "organization": "social_service",
    "association": "social_service",
    "repair": "social_service",
    "rental": "social_service",
    "dealer": "shopping",
    "supply": "shopping",
    "studio": "leisure",
    "art": "leisure",
    "station": "transport_hub",
    "supplier": "shopping",
}

POI_CATEGORIES: tuple[str, ...] = tuple(_DEFAULT_PHRASES)

_Words = tuple[str, ...]


def _singular(word: str) -> str:
    if word.endswith("ies"):
        return word[:-3] + "y"
    return word if word.endswith("ss") else word.removesuffix("s")


def _words(name: str) -> _Words:
    return tuple(_singular(word) for word in re.findall(r"[^\W_]+", name.casefold()))


_DEFAULT_TABLE = {
    _words(phrase): category for category, phrases in _DEFAULT_PHRASES.items() for phrase in phrases.split()
}
_VAGUE_TABLE = {_words(word): category for word, category in _VAGUE_WORDS.items()}


def poi_category(name: str, *, extra: Mapping[str, str] | None = None) -> str | None:
    """Return the one of the twelve that a source's category name belongs to, if any.

    `extra` holds the user's own names or words; they come before the defaults.
    """
    own_table = {_words(phrase): category for phrase, category in (extra or {}).items()}
    words = _words(name)
    # As the last phrase wins, the key of a tag such as shop=pastry counts only if the value is unknown.
    for table in (own_table, _DEFAULT_TABLE, _VAGUE_TABLE):
        category = _last_phrase(words, table)
        if category is not None:
            return None if category == "none" else category
    return None


def _last_phrase(words: _Words, table: Mapping[_Words, str]) -> str | None:
    for end in range(len(words), 0, -1):
        for start in range(end):
            if words[start:end] in table:
                return table[words[start:end]]
    return None
